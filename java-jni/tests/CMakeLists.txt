# Maven builds the jar as it does for a user, but under this build folder, and with the crate that
# is compiled already.
find_program(PAGEMEM_MAVEN mvn DOC "The Maven that builds the Java wrapper")
if(NOT PAGEMEM_MAVEN)
  message(FATAL_ERROR
    "pagemem's tests need Maven, and found none. Install it (Debian and Ubuntu: apt install "
    "maven; Fedora: dnf install maven).")
endif()

set(target "${CMAKE_CURRENT_BINARY_DIR}/target")
# Maven's own JVM is short-lived, and starts sooner without the optimising compiler.
set(maven "${CMAKE_COMMAND}" -E env "JAVA_HOME=${jdk}"
  "MAVEN_OPTS=$ENV{MAVEN_OPTS} -XX:TieredStopAtLevel=1 -XX:+UseSerialGC"
  "${PAGEMEM_MAVEN}" --batch-mode --no-transfer-progress -f "${PROJECT_SOURCE_DIR}/java-jni/pom.xml")

# The cluster's module builds apart from the core's tests, around the shim that is built here.
set(cluster "${CMAKE_CURRENT_BINARY_DIR}/cluster")
add_test(NAME cluster.package
  COMMAND ${maven} -Pcluster "-Dpagemem.target=${cluster}" -Dexec.skip
    "-Dpagemem.nativeBuild=${PROJECT_BINARY_DIR}" -Dmaven.compiler.failOnWarning
    "-Dtest=io/pagemem/jraft/*Test,io/pagemem/cluster/*Test" -Dsurefire.failIfNoSpecifiedTests=false
    package)
set_tests_properties(cluster.package PROPERTIES
  FIXTURES_SETUP cluster_jar COST 400 TIMEOUT 900 LABELS cluster)
set(cluster_jar "${cluster}/pagemem-cluster-${PROJECT_VERSION}.jar")
set(short_lived_java "${jdk}/bin/java" -XX:TieredStopAtLevel=1 -XX:+UseSerialGC)
add_test(NAME cluster.demo COMMAND ${short_lived_java} -jar "${cluster_jar}" demo)
add_test(NAME cluster.faults
  COMMAND ${short_lived_java} -cp "${cluster_jar}:${cluster}/cluster/test-classes"
    -Delection_timeout_ms=1500 io.pagemem.cluster.FaultRun 1 6 0)
# Each picks free ports, and leaves them unbound while its nodes are down.
set_tests_properties(cluster.demo cluster.faults PROPERTIES RESOURCE_LOCK ports
  FIXTURES_REQUIRED cluster_jar COST 300 TIMEOUT 900 LABELS cluster)

list(APPEND maven "-Dpagemem.target=${target}")
add_test(NAME java.package
  COMMAND ${maven} "-Dpagemem.cmake=${CMAKE_COMMAND}"
    "-Dpagemem.cargoTarget=${PAGEMEM_CARGO_TARGET_DIR}" -Dmaven.compiler.failOnWarning package)
# A first run downloads Maven's plugins, which two processes must not do at once.
set_tests_properties(java.package cluster.package PROPERTIES RESOURCE_LOCK maven)
set_tests_properties(java.package PROPERTIES
  FIXTURES_SETUP jar COST 500 TIMEOUT 900 LABELS "indexes;replication;transactions")

add_executable(read_entry read_entry.c)
target_link_libraries(read_entry PRIVATE pagemem::shared)
add_test(NAME java.jar_alone
  COMMAND bash "${CMAKE_CURRENT_SOURCE_DIR}/jar_alone.sh" "${PROJECT_SOURCE_DIR}" "${jdk}"
    "${target}/pagemem-${PROJECT_VERSION}.jar" $<TARGET_FILE:read_entry>)

set(surface bash "${CMAKE_CURRENT_SOURCE_DIR}/surface.sh" "${jdk}")
set(kept "${PROJECT_SOURCE_DIR}/tests/released/surface")
add_test(NAME java.surface
  COMMAND ${surface} "${target}/pagemem-${PROJECT_VERSION}.jar" "${kept}/java.txt")
add_test(NAME cluster.surface COMMAND ${surface} "${cluster_jar}" "${kept}/java-cluster.txt")
set_tests_properties(java.jar_alone java.surface PROPERTIES FIXTURES_REQUIRED jar)
set_tests_properties(cluster.surface PROPERTIES FIXTURES_REQUIRED cluster_jar LABELS cluster)

# Sets `result` to the newest JDK in the usual folder that has virtual threads, or to nothing.
function(find_newer_jdk result)
  set(${result} "" PARENT_SCOPE)
  set(newest 20)
  file(GLOB releases /usr/lib/jvm/*/release)
  foreach(release ${releases})
    file(STRINGS "${release}" line REGEX "^JAVA_VERSION=")
    if(line MATCHES "\"([0-9]+)" AND CMAKE_MATCH_1 GREATER newest)
      set(newest ${CMAKE_MATCH_1})
      cmake_path(GET release PARENT_PATH home)
      set(${result} "${home}" PARENT_SCOPE)
    endif()
  endforeach()
endfunction()

find_newer_jdk(newer_jdk)
set(PAGEMEM_NEWER_JDK "${newer_jdk}" CACHE PATH "A second JDK, 21 or later, to run the tests on")
# Guava's suite is the longest part, and has nothing to ask of the JVM.
add_test(NAME java.newer_jdk
  COMMAND ${maven} "-Djvm=${PAGEMEM_NEWER_JDK}/bin/java" "-Dtest=*Test,!ConcurrentMapSuiteTest"
    --projects core surefire:test)
set_tests_properties(java.newer_jdk PROPERTIES FIXTURES_REQUIRED jar)
if(NOT PAGEMEM_NEWER_JDK)
  set_tests_properties(java.newer_jdk PROPERTIES DISABLED TRUE)
endif()
