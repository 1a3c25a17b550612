# Each test gets the library in one of the ways that a user would, and builds the documentation's
# programs with it outside the checkout. common.sh describes the environment.
set(environment
  "SOURCE_DIR=${PROJECT_SOURCE_DIR}" "VERSION=${PROJECT_VERSION}"
  "CMAKE=${CMAKE_COMMAND}" "CPACK=${CMAKE_CPACK_COMMAND}" "CARGO=${PAGEMEM_CARGO}"
  "CC=${CMAKE_C_COMPILER}" "CXX=${CMAKE_CXX_COMPILER}" "CRATE_DIR=${PAGEMEM_CARGO_TARGET_DIR}")

foreach(way crate deb fetched installed tarball)
  add_test(NAME package.${way} COMMAND bash "${CMAKE_CURRENT_SOURCE_DIR}/${way}.sh")
  set_tests_properties(package.${way} PROPERTIES
    ENVIRONMENT "${environment}" SKIP_RETURN_CODE 77 TIMEOUT 900)
endforeach()
