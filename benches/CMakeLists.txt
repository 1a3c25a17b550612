# The benchmark beside other stores. The `bench` target runs its main table.

pagemem_require_cxx_compiler("The benchmarks")
enable_language(CXX)

add_executable(pagemem-bench
  arguments.cpp chart.cpp client.cpp dataset.cpp main.cpp procedures.cpp process.cpp report.cpp
  results.cpp runner.cpp suites.cpp workload.cpp
  stores/flat_table.cpp stores/lmdb.cpp stores/pagemem.cpp stores/rocksdb.cpp stores/tkrzw.cpp
  stores/wiredtiger.cpp)
target_include_directories(pagemem-bench PRIVATE "${CMAKE_CURRENT_SOURCE_DIR}")
target_link_libraries(pagemem-bench PRIVATE pagemem::shared Threads::Threads)
set_target_properties(pagemem-bench PROPERTIES RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}")

function(pagemem_link_peer name header)
  find_path(PAGEMEM_${name}_INCLUDE_DIR "${header}")
  find_library(PAGEMEM_${name}_LIBRARY "${name}")
  if(NOT PAGEMEM_${name}_INCLUDE_DIR OR NOT PAGEMEM_${name}_LIBRARY)
    message(FATAL_ERROR
      "The benchmarks need ${header} and lib${name}, and did not find both. Debian and Ubuntu: "
      "apt install liblmdb-dev librocksdb-dev libtkrzw-dev libwiredtiger-dev")
  endif()
  target_include_directories(pagemem-bench SYSTEM PRIVATE "${PAGEMEM_${name}_INCLUDE_DIR}")
  target_link_libraries(pagemem-bench PRIVATE "${PAGEMEM_${name}_LIBRARY}")
endfunction()

pagemem_link_peer(lmdb lmdb.h)
pagemem_link_peer(rocksdb rocksdb/db.h)
pagemem_link_peer(tkrzw tkrzw_dbm_hash.h)
pagemem_link_peer(wiredtiger wiredtiger.h)

find_package(LibLZMA REQUIRED)
add_executable(pagemem-eviction dataset.cpp eviction/main.cpp eviction/trace.cpp)
target_include_directories(pagemem-eviction PRIVATE "${CMAKE_CURRENT_SOURCE_DIR}")
target_link_libraries(pagemem-eviction PRIVATE pagemem::cpp LibLZMA::LibLZMA)
set_target_properties(pagemem-eviction PROPERTIES RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}")

find_package(SQLite3 REQUIRED)
add_executable(pagemem-indexes indexes/main.cpp indexes/pagemem.cpp indexes/sqlite.cpp)
target_include_directories(pagemem-indexes PRIVATE "${CMAKE_CURRENT_SOURCE_DIR}")
target_link_libraries(pagemem-indexes PRIVATE pagemem::cpp SQLite::SQLite3)
set_target_properties(pagemem-indexes PROPERTIES RUNTIME_OUTPUT_DIRECTORY "${PROJECT_BINARY_DIR}")

add_custom_target(bench COMMAND pagemem-bench USES_TERMINAL VERBATIM)
