//! Why a command stopped.

use std::process::ExitCode;

/// The result of a command.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a command stopped. The message is complete: it is all that the user sees.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The arguments ask for something that cannot be done.
    #[error("{0}")]
    Usage(String),
    /// The run showed that the code under test is wrong.
    #[error("{0}")]
    Failed(String),
    /// Standard output was closed, and no report is wanted. The command ends, with success.
    #[error("standard output is closed")]
    Unread,
    /// An input or the system let the command down.
    #[error("{context}: {cause}")]
    Caused {
        /// What could not be done, such as "cannot open trace.txt".
        context: String,
        /// The underlying error.
        cause: Box<dyn std::error::Error + Send + Sync>,
    },
    /// An error whose own message already says what failed and where.
    #[error(transparent)]
    Other(Box<dyn std::error::Error + Send + Sync>),
}

impl Error {
    /// Wraps an error whose message needs no context.
    pub fn other(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Self {
        Self::Other(cause.into())
    }

    /// The process's exit status: 2 for bad arguments, otherwise 1.
    pub fn exit_code(&self) -> ExitCode {
        match self {
            Self::Usage(_) => ExitCode::from(2),
            _ => ExitCode::FAILURE,
        }
    }
}

/// Turns any error into an [`Error::Caused`].
pub trait Context<T> {
    /// Says what could not be done.
    fn context(self, context: impl std::fmt::Display) -> Result<T>;
}

impl<T, E: Into<Box<dyn std::error::Error + Send + Sync>>> Context<T> for Result<T, E> {
    fn context(self, context: impl std::fmt::Display) -> Result<T> {
        self.map_err(|cause| Error::Caused {
            context: context.to_string(),
            cause: cause.into(),
        })
    }
}
