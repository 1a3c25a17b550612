cmake_minimum_required(VERSION 3.25)

include(cmake/Tools.cmake)
pagemem_read_manifest(version pagemem_version)
pagemem_read_manifest(description pagemem_description)
pagemem_require_make()

project(pagemem VERSION ${pagemem_version} DESCRIPTION "${pagemem_description}" LANGUAGES NONE)

option(PAGEMEM_EXAMPLES "Build the examples" ${PROJECT_IS_TOP_LEVEL})
option(PAGEMEM_INSTALL "Make the rules that install and pack the library" ${PROJECT_IS_TOP_LEVEL})
option(PAGEMEM_ROCKSDB "Include engine=rocksdb, which needs a C++20 compiler and libclang" OFF)
option(PAGEMEM_TESTS "Build the tests" OFF)
option(PAGEMEM_BENCHMARKS "Build the benchmarks, which need the stores they compare with" OFF)

pagemem_require_linux()
pagemem_require_c_compiler()
enable_language(C)
pagemem_require_rust()

include(cmake/Library.cmake)
if(PAGEMEM_INSTALL)
  include(cmake/Install.cmake)
endif()
if(PAGEMEM_INSTALL AND PROJECT_IS_TOP_LEVEL)
  include(cmake/Pack.cmake)
endif()

# The rest concerns the project's own programs, and not those that link the library.
set(CMAKE_C_STANDARD 11)
set(CMAKE_CXX_STANDARD 17)
# Without extensions the standard is always named on the command line, where clang-tidy reads it.
set(CMAKE_CXX_EXTENSIONS OFF)
add_compile_options(-Wall -Wextra -Wpedantic -Wshadow)
find_package(Threads REQUIRED)

if(PAGEMEM_EXAMPLES)
  add_subdirectory(examples)
endif()
if(PAGEMEM_TESTS)
  enable_testing()
  include(cmake/RustTests.cmake)
  add_subdirectory(c-tests)
endif()
add_subdirectory(java-jni)
if(PAGEMEM_BENCHMARKS)
  add_subdirectory(benches)
endif()
