//! Reads from the device through io_uring, where there is one.

pub(super) use imp::Ring;

#[cfg(all(
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
))]
#[allow(unsafe_code)]
mod imp {
    use std::collections::VecDeque;
    use std::fs::File;
    use std::io::{self, ErrorKind};
    use std::os::fd::{AsRawFd, RawFd};

    use io_uring::{IoUring, Probe, opcode, types};

    use crate::buffer::Buffer;
    use crate::device::Device;
    use crate::server::worker::Fetch;

    /// The most reads in flight. More wait their turn.
    const DEPTH: usize = 256;

    pub(in crate::server) struct Ring {
        ring: IoUring,
        file: File,
        start: u64,
        alignment: usize,
        waiting: VecDeque<Fetch>,
        /// The kernel may write to a buffer here until the completion with its index is taken.
        flying: Vec<Option<(Fetch, Buffer)>>,
        free: Vec<usize>,
    }

    impl Ring {
        pub(in crate::server) fn new(device: &dyn Device) -> Option<Self> {
            let (file, start) = device.file()?;
            // The flag spares the worker an interrupt for each completion. Old kernels lack it.
            let ring = IoUring::builder().setup_coop_taskrun().build(DEPTH as u32);
            let ring = ring.or_else(|_| IoUring::new(DEPTH as u32)).ok()?;
            let mut probe = Probe::new();
            ring.submitter().register_probe(&mut probe).ok()?;
            probe.is_supported(opcode::Read::CODE).then_some(Self {
                ring,
                file: file.try_clone().ok()?,
                start,
                alignment: device.alignment(),
                waiting: VecDeque::new(),
                flying: (0..DEPTH).map(|_| None).collect(),
                free: (0..DEPTH).collect(),
            })
        }

        /// A descriptor that is readable when reads have completed.
        pub(in crate::server) fn descriptor(&self) -> RawFd {
            self.ring.as_raw_fd()
        }

        pub(in crate::server) fn push(&mut self, fetch: Fetch) {
            self.waiting.push_back(fetch);
        }

        /// Starts the reads that there is room for. Returns whether to call it again soon.
        pub(in crate::server) fn submit(
            &mut self,
            mut done: impl FnMut(Fetch, io::Result<Buffer>),
        ) -> bool {
            let mut queue = self.ring.submission();
            while let Some(&index) = self.free.last()
                && let Some(fetch) = self.waiting.pop_front()
            {
                let Ok(buffer) = Buffer::new(fetch.read.len, self.alignment) else {
                    done(fetch, Err(ErrorKind::OutOfMemory.into()));
                    continue;
                };
                self.free.pop();
                let (fetch, buffer) = self.flying[index].insert((fetch, buffer));
                let fd = types::Fd(self.file.as_raw_fd());
                let read = opcode::Read::new(fd, buffer.as_mut_ptr(), buffer.len() as u32)
                    .offset(self.start + fetch.read.offset);
                // SAFETY: the buffer stays in `flying`, untouched, until its completion is taken,
                // and is leaked if we are dropped before. We keep the file open.
                let pushed = unsafe { queue.push(&read.build().user_data(index as u64)) };
                pushed.expect("the queue has an entry for each index");
            }
            let idle = queue.is_empty();
            drop(queue);
            if !idle {
                // What the kernel has no room for now stays in the queue.
                let _ = self.ring.submit();
            }
            !self.ring.submission().is_empty()
        }

        pub(in crate::server) fn reap(&mut self, mut done: impl FnMut(Fetch, io::Result<Buffer>)) {
            for completion in self.ring.completion() {
                let index = completion.user_data() as usize;
                let (fetch, buffer) = self.flying[index].take().expect("a read completes once");
                self.free.push(index);
                let result = match usize::try_from(completion.result()) {
                    Ok(len) if len == buffer.len() => Ok(buffer),
                    Ok(_) => Err(ErrorKind::UnexpectedEof.into()),
                    Err(_) => Err(io::Error::from_raw_os_error(-completion.result())),
                };
                done(fetch, result);
            }
        }
    }

    impl Drop for Ring {
        fn drop(&mut self) {
            // Closing the ring does not wait for the reads in flight.
            self.flying.drain(..).flatten().for_each(std::mem::forget);
        }
    }
}

#[cfg(not(all(
    target_os = "linux",
    any(target_arch = "x86_64", target_arch = "aarch64")
)))]
mod imp {
    use std::io;
    use std::os::fd::RawFd;

    use crate::buffer::Buffer;
    use crate::device::Device;
    use crate::server::worker::Fetch;

    pub(in crate::server) enum Ring {}

    impl Ring {
        pub(in crate::server) fn new(_: &dyn Device) -> Option<Self> {
            None
        }

        pub(in crate::server) fn descriptor(&self) -> RawFd {
            match *self {}
        }

        pub(in crate::server) fn push(&mut self, _: Fetch) {}

        pub(in crate::server) fn submit(
            &mut self,
            _: impl FnMut(Fetch, io::Result<Buffer>),
        ) -> bool {
            false
        }

        pub(in crate::server) fn reap(&mut self, _: impl FnMut(Fetch, io::Result<Buffer>)) {}
    }
}
