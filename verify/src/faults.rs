//! Logic faults, kept as patches in `verify/faults/PACKAGE/`.

use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::workspace::{Workspace, output};

/// One patch.
#[derive(Debug)]
pub struct Fault {
    /// The patch, from the root.
    pub path: String,
    /// Its first line.
    pub description: String,
    /// The files that it changes: at least one.
    pub files: Vec<String>,
}

impl Fault {
    pub fn all(workspace: &Workspace) -> Result<Vec<Self>> {
        let read = |path: &String| {
            let text = workspace.read(path)?;
            let description = text.lines().next().unwrap_or_default().to_owned();
            let files: Vec<_> = text
                .lines()
                .filter_map(|line| line.strip_prefix("+++ b/"))
                .map(String::from)
                .collect();
            ensure!(
                !files.is_empty() && !description.is_empty() && !description.starts_with("diff "),
                "{path}: expected a line that describes the fault, then the output of `git diff`"
            );
            Ok(Self {
                path: path.clone(),
                description,
                files,
            })
        };
        let is_patch =
            |file: &&String| file.starts_with("verify/faults/") && file.ends_with(".patch");
        workspace.files.iter().filter(is_patch).map(read).collect()
    }

    /// Names it in the table of the first file that it changes.
    pub fn key(&self) -> String {
        format!(
            "fault: {}",
            Path::new(&self.path)
                .file_stem()
                .unwrap_or_default()
                .display()
        )
    }

    /// The name of the folder that the patch is in.
    pub fn package(&self) -> &str {
        self.path.split('/').nth(2).unwrap_or_default()
    }

    /// Fails unless the patch fits the checkout.
    pub fn check(&self, workspace: &Workspace) -> Result<()> {
        self.git_apply(
            Command::new("git")
                .current_dir(&workspace.root)
                .args(["apply", "--check"]),
        )
    }

    /// Puts the fault into the temporary copy.
    pub fn apply(&self, workspace: &Workspace) -> Result<()> {
        // The ceiling keeps git from finding the checkout, in which it would skip every path.
        let mut git = Command::new("git");
        git.current_dir(workspace.copy())
            .env("GIT_CEILING_DIRECTORIES", workspace.scratch());
        self.git_apply(
            git.env_remove("GIT_DIR")
                .env_remove("GIT_WORK_TREE")
                .arg("apply"),
        )
    }

    fn git_apply(&self, git: &mut Command) -> Result<()> {
        output(git.arg(&self.path))
            .map(drop)
            .with_context(|| format!("{} does not apply", self.path))
    }
}
