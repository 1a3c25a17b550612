# Builds the pagemem command, which lands in bin/ under the build folder. It reads files that no call
# of the library opens, so it contains a copy of the crate, with the feature `cli`.

set(pagemem_command "${PROJECT_BINARY_DIR}/bin/pagemem")

add_custom_target(pagemem_command ALL
  COMMAND ${pagemem_cargo} build --bin pagemem --profile command --locked --features cli
  COMMAND "${CMAKE_COMMAND}" -E copy_if_different
    "${PAGEMEM_CARGO_TARGET_DIR}/command/pagemem" "${pagemem_command}"
  BYPRODUCTS "${pagemem_command}"
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}"
  COMMENT "Building the pagemem command with cargo"
  USES_TERMINAL VERBATIM)
