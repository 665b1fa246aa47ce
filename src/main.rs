//! The `keywheel` binary.

/// With glibc's allocator, a sixth of the operator's CPU time goes to allocating and freeing.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    keywheel::main()
}
