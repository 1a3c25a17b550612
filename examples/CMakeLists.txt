add_executable(hello hello.c)
target_link_libraries(hello PRIVATE pagemem::shared)

add_executable(store_files store_files.c support/file_list.c support/scratch.c)
target_compile_definitions(store_files PRIVATE _GNU_SOURCE)
target_link_libraries(store_files PRIVATE pagemem::shared)

add_executable(rebalance rebalance.c support/scratch.c)
target_compile_definitions(rebalance PRIVATE _GNU_SOURCE)
target_link_libraries(rebalance PRIVATE pagemem::shared)

# Nothing else in a default build needs a C++ compiler, so without one this is left out.
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
  add_executable(orders orders.cpp)
  target_link_libraries(orders PRIVATE pagemem::cpp)
else()
  unset(CMAKE_CXX_COMPILER CACHE)
endif()

add_custom_target(demo
  COMMAND store_files
  COMMENT "Running examples/store_files.c"
  USES_TERMINAL VERBATIM)
