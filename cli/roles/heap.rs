//! Keeping the C library's heap no larger than what a node uses.

/// Call it before any thread starts.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
#[allow(unsafe_code)]
pub fn keep_small() {
    use nix::libc::{M_ARENA_MAX, malloc_trim, mallopt};
    const TRIM_EVERY: std::time::Duration = std::time::Duration::from_secs(10);
    // Snapshots are made on whichever thread is free. With a heap for each thread, as glibc has by
    // default, each would keep its own high-water mark, and the budget would count several times.
    // SAFETY: it takes no pointers, and the process has no other thread yet.
    unsafe { mallopt(M_ARENA_MAX, 1) };
    // By itself, glibc gives back only the end of its heap.
    std::thread::spawn(|| {
        loop {
            std::thread::sleep(TRIM_EVERY);
            // SAFETY: it takes no pointers, and locks the heap.
            unsafe { malloc_trim(0) };
        }
    });
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub fn keep_small() {}
