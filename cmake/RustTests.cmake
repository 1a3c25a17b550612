# Hands the crate's own tests to ctest. They are compiled with the build, so that a compiler error
# is not reported as a failed test.

set(cargo_test ${pagemem_cargo} test --locked --features cli ${pagemem_features})
# Optimising these takes far longer than the tests and the macros spend in them.
foreach(crate cbindgen clap_builder clap_derive console indexmap indicatif proc-macro2 quote
    regex-syntax rustix serde serde_core serde_derive serde_json syn tempfile thiserror-impl toml
    toml_parser winnow)
  list(APPEND cargo_test --config "profile.test.package.${crate}.opt-level=0")
endforeach()

add_custom_target(pagemem_rust_tests ALL
  COMMAND ${cargo_test} --no-run
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}"
  COMMENT "Building the Rust tests"
  USES_TERMINAL VERBATIM)

# A label has the tests of some modules, in any test program, and rust.tests has the others.
# They are quiet, so that a failure's message is not buried under the tests that passed.
set(transactions_modules locks:: transactions::)
set(indexes_modules indexes:: indexes_beside_sqlite::)
set(replication_modules raft_log:: replication::)
set(skips)
foreach(label transactions indexes replication)
  add_test(NAME rust.${label}
    COMMAND ${cargo_test} --no-fail-fast --tests -- --quiet ${${label}_modules}
    WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}")
  # Filters that match nothing would pass, so the output decides, in place of the exit status.
  set_tests_properties(rust.${label} PROPERTIES LABELS ${label}
    PASS_REGULAR_EXPRESSION "ok\\. [1-9][0-9]* passed" FAIL_REGULAR_EXPRESSION "test failed")
  list(APPEND skips ${${label}_modules})
endforeach()
list(TRANSFORM skips PREPEND --skip=)

add_test(NAME rust.tests
  COMMAND ${cargo_test} --no-fail-fast --tests -- --quiet ${skips}
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}")
add_test(NAME rust.docs
  COMMAND ${cargo_test} --doc
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}")

add_test(NAME rust.peers
  COMMAND ${cargo_test} --test command -- --ignored
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}")
find_program(PAGEMEM_MDB_DUMP mdb_dump)
find_program(PAGEMEM_LDB ldb)
if(NOT PAGEMEM_MDB_DUMP OR NOT PAGEMEM_LDB)
  message(STATUS "rust.peers is left out: it needs lmdb-utils and rocksdb-tools")
  set_tests_properties(rust.peers PROPERTIES DISABLED ON)
endif()

# The longest test starts first. They take turns, as cargo locks its folder.
set_tests_properties(rust.tests PROPERTIES COST 1000)
set_tests_properties(rust.tests rust.transactions rust.indexes rust.replication rust.docs rust.peers
  PROPERTIES RESOURCE_LOCK cargo TIMEOUT 2400)
