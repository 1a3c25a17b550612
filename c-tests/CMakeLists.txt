# Each suite is one program, NAME_test.c. It runs as c.NAME, and as c.NAME.leaks under
# AddressSanitizer, which looks for leaks at the end of every test and sees the library's
# allocations too.
file(GLOB suites RELATIVE "${CMAKE_CURRENT_SOURCE_DIR}" CONFIGURE_DEPENDS *_test.c)
list(TRANSFORM suites REPLACE "_test\\.c$" "")
set(sanitizers -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer)
pagemem_require_sanitizers("${sanitizers}")

function(add_harness name under_leak_checker)
  add_library(${name} STATIC
    support/fixtures.c support/handle_set.c support/harness.c support/process.c
    "${PROJECT_SOURCE_DIR}/examples/support/scratch.c")
  target_include_directories(${name} PRIVATE "${PROJECT_SOURCE_DIR}/examples/support")
  target_compile_definitions(${name} PUBLIC
    _GNU_SOURCE UNDER_LEAK_CHECKER=${under_leak_checker} PROJECT_VERSION="${PROJECT_VERSION}")
  target_compile_options(${name} PRIVATE -O1)
  target_link_libraries(${name} PUBLIC pagemem::shared Threads::Threads ${CMAKE_DL_LIBS})
endfunction()

function(add_suite name source harness)
  add_executable(${name} ${source})
  target_compile_options(${name} PRIVATE -O1)
  target_link_libraries(${name} PRIVATE ${harness})
  add_test(NAME c.${name} COMMAND ${name})
  set_tests_properties(c.${name} PROPERTIES SKIP_RETURN_CODE 77)
endfunction()

add_harness(harness 0)
foreach(suite ${suites})
  add_suite(${suite} ${suite}_test.c harness)
endforeach()
# The static library comes before the harness's shared one, and so is the one that it calls.
add_suite(host.static host_test.c "harness;pagemem::static")
set_target_properties(host.static PROPERTIES EXPORT_COMPILE_COMMANDS OFF)

block()
  # Linters and editors want each source once.
  set(CMAKE_EXPORT_COMPILE_COMMANDS OFF)
  add_harness(harness.leaks 1)
  target_compile_options(harness.leaks PUBLIC ${sanitizers})
  target_link_options(harness.leaks PUBLIC ${sanitizers})
  foreach(suite ${suites})
    add_suite(${suite}.leaks ${suite}_test.c harness.leaks)
  endforeach()
endblock()

add_suite(planted_leak planted_leak.c harness.leaks)
set_tests_properties(c.planted_leak PROPERTIES
  PASS_REGULAR_EXPRESSION "detected memory leaks.*0 passed, 1 failed")

# The C++ wrapper's suites are one program, which always runs under the sanitizers.
pagemem_require_cxx_compiler("The tests")
enable_language(CXX)
file(GLOB wrapper_sources CONFIGURE_DEPENDS cpp/*.cpp)
add_executable(wrapper ${wrapper_sources})
target_link_libraries(wrapper PRIVATE harness.leaks pagemem::cpp)
target_compile_options(wrapper PRIVATE -O0 -Wconversion -Wsign-conversion -Wold-style-cast)
target_compile_definitions(wrapper PRIVATE _GLIBCXX_ASSERTIONS)
add_test(NAME cpp.wrapper COMMAND wrapper)

set_tests_properties(c.atomic c.atomic.leaks c.transaction c.transaction.leaks cpp.wrapper
  PROPERTIES LABELS transactions)
set_property(TEST c.index c.index.leaks cpp.wrapper APPEND PROPERTY LABELS indexes)
set_property(TEST c.raft_log c.raft_log.leaks c.replication c.replication.leaks cpp.wrapper
  APPEND PROPERTY LABELS replication)

add_executable(hello_static "${PROJECT_SOURCE_DIR}/examples/hello.c")
target_link_libraries(hello_static PRIVATE pagemem::static)
set_target_properties(hello_static PROPERTIES EXPORT_COMPILE_COMMANDS OFF)

function(add_script_test name)
  add_test(NAME ${name} COMMAND bash "${CMAKE_CURRENT_SOURCE_DIR}/scripts/${name}.sh" ${ARGN})
  set_tests_properties(${name} PROPERTIES SKIP_RETURN_CODE 77)
endfunction()

add_script_test(exports
  "${CMAKE_NM}" $<TARGET_FILE:pagemem::shared> "${PROJECT_SOURCE_DIR}/include/pagemem.h")
add_script_test(wrapped "${PROJECT_SOURCE_DIR}")
add_script_test(python_example "${PROJECT_SOURCE_DIR}/examples/hello.py" "${pagemem_library_dir}")
add_script_test(missing_tools "${CMAKE_COMMAND}" "${PROJECT_SOURCE_DIR}")
if(PAGEMEM_EXAMPLES)
  add_script_test(examples
    $<TARGET_FILE:hello> $<TARGET_FILE:hello_static> $<TARGET_FILE:store_files>
    $<TARGET_FILE:orders>)
  add_script_test(rebalance $<TARGET_FILE:rebalance>)
  set_tests_properties(rebalance PROPERTIES LABELS replication)
endif()

add_subdirectory(packages)
