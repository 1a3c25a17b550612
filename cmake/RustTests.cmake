# Hands the crate's own tests to ctest. They are compiled with the build, so that a compiler error
# is not reported as a failed test.

set(cargo_test ${pagemem_cargo} test --locked)
# Optimising these takes far longer than the tests and the macros spend in them.
foreach(crate cbindgen indexmap proc-macro2 quote regex-syntax rustix serde serde_core serde_derive
    serde_json syn tempfile thiserror-impl toml toml_parser winnow)
  list(APPEND cargo_test --config "profile.test.package.${crate}.opt-level=0")
endforeach()

add_custom_target(pagemem_rust_tests ALL
  COMMAND ${cargo_test} --no-run
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}"
  COMMENT "Building the Rust tests"
  USES_TERMINAL VERBATIM)

add_test(NAME rust.tests
  COMMAND ${cargo_test} --no-fail-fast --tests -- --skip locks::tests::
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}")
add_test(NAME rust.transactions
  COMMAND ${cargo_test} --lib locks::tests::
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}")
# A filter that matches nothing would pass.
set_tests_properties(rust.transactions PROPERTIES
  LABELS transactions FAIL_REGULAR_EXPRESSION "running 0 tests")
add_test(NAME rust.docs
  COMMAND ${cargo_test} --doc
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}")

# The longest test starts first. They take turns, as cargo locks its folder.
set_tests_properties(rust.tests PROPERTIES COST 1000)
set_tests_properties(rust.tests rust.transactions rust.docs
  PROPERTIES RESOURCE_LOCK cargo TIMEOUT 900)
