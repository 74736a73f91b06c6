//! A log that many threads write to, none of them ever waiting for another.
//!
//! With a mutex around the writer, every thread that logs stalls while one of them is in a slow
//! write, and code that logs while a line is being formatted deadlocks. Here the thread that is
//! already writing takes the others' lines along.

#[cfg(not(any(loom, shuttle)))]
fn main() -> std::io::Result<()> {
    use std::io::{self, BufWriter, Stdout, Write};
    use std::thread;

    use xworkq::{Job, WorkQueue};

    struct Log {
        out: BufWriter<Stdout>,
        lines: u64,
        status: io::Result<()>,
    }

    struct Line(String);

    impl Job<Log> for Line {
        fn run(self, log: &mut Log) {
            log.lines += 1;
            if log.status.is_ok() {
                log.status = writeln!(log.out, "{:>3} {}", log.lines, self.0);
            }
        }
    }

    let queue = WorkQueue::new(Log {
        out: BufWriter::new(io::stdout()),
        lines: 0,
        status: Ok(()),
    });
    thread::scope(|scope| {
        for worker in 0..4 {
            let queue = &queue;
            scope.spawn(move || {
                for step in 0..3 {
                    queue.submit(Line(format!("worker {worker} finished step {step}")));
                }
            });
        }
    });

    // Every call has returned, so every line has been written.
    let mut log = queue.into_inner();
    assert_eq!(log.lines, 12);
    log.status?;
    log.out.flush()
}

#[cfg(any(loom, shuttle))]
fn main() {}
