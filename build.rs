//! Settings for the libraries that C programs use.

fn main() {
    // Background threads, thread-exit destructors and fork handlers all point into the library's
    // code, so `dlclose` must leave it mapped.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,nodelete");
    // CMake sets this for the libraries that it builds. See src/allocator/backstop.rs.
    println!("cargo::rustc-check-cfg=cfg(pagemem_c_library)");
    println!("cargo::rerun-if-changed=build.rs");
}
