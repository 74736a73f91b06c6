//! Uninitialised memory from the global allocator, on huge pages where that pays.

use std::alloc::{self, Layout};
use std::ptr::{self, NonNull};

/// The size of a huge page on x86-64, and on AArch64 with 4 KiB pages.
const HUGE_PAGE: usize = 2 << 20;

/// An owned, uninitialised allocation. Pages that are never written never become resident.
#[derive(Debug)]
pub struct Block {
    start: NonNull<u8>,
    layout: Layout,
}

// SAFETY: a block is only memory. Whoever puts values in it answers for them.
unsafe impl Send for Block {}
// SAFETY: a shared block gives out its address and nothing else.
unsafe impl Sync for Block {}

impl Block {
    /// Allocates `layout`, or returns `None` if the allocator refuses.
    pub fn try_new(mut layout: Layout) -> Option<Self> {
        if layout.size() >= HUGE_PAGE {
            layout = layout.align_to(HUGE_PAGE).ok()?;
        }
        let start = NonNull::new(match layout.size() {
            0 => ptr::without_provenance_mut(layout.align()),
            // SAFETY: the size is not zero.
            _ => unsafe { alloc::alloc(layout) },
        })?;
        let block = Self { start, layout };
        #[cfg(target_os = "linux")]
        block.advise(libc::MADV_HUGEPAGE);
        Some(block)
    }

    /// Allocates `layout`, and reports a refusal as `Vec` does.
    pub fn new(layout: Layout) -> Self {
        Self::try_new(layout).unwrap_or_else(|| alloc::handle_alloc_error(layout))
    }

    /// The first byte.
    #[inline(always)]
    pub fn start(&self) -> NonNull<u8> {
        self.start
    }

    /// Advises the kernel about the whole huge pages in the block. A refusal only costs speed.
    #[cfg(target_os = "linux")]
    fn advise(&self, advice: libc::c_int) {
        let length = self.layout.size() / HUGE_PAGE * HUGE_PAGE;
        if length > 0 {
            // SAFETY: the range is page-aligned and lies in the block, and both callers run when
            // it holds nothing of value.
            unsafe { libc::madvise(self.start.as_ptr().cast(), length, advice) };
        }
    }
}

impl Drop for Block {
    fn drop(&mut self) {
        // An allocator may keep a freed block for itself; this gives the pages back regardless.
        #[cfg(target_os = "linux")]
        self.advise(libc::MADV_DONTNEED);
        if self.layout.size() > 0 {
            // SAFETY: `try_new` allocated it with this layout.
            unsafe { alloc::dealloc(self.start.as_ptr(), self.layout) };
        }
    }
}
