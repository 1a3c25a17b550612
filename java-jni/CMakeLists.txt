# Builds the JNI shim, with the library linked into it. Maven asks for that with PAGEMEM_JNI, and
# packs the result into the jar. No other build looks for Java, unless it has the tests.

option(PAGEMEM_JNI "Build the JNI shim, which needs a JDK" OFF)
if(NOT PAGEMEM_JNI AND NOT PAGEMEM_TESTS)
  return()
endif()

set(PAGEMEM_JDK "" CACHE PATH "The JDK to build with; by default JAVA_HOME, or that of javac")
set(jdk "${PAGEMEM_JDK}")
if(NOT jdk)
  find_program(javac javac HINTS "$ENV{JAVA_HOME}/bin" NO_CACHE)
  file(REAL_PATH "${javac}" javac)
  cmake_path(SET jdk NORMALIZE "${javac}/../..")
endif()
if(NOT EXISTS "${jdk}/include/jni.h")
  message(FATAL_ERROR
    "pagemem's Java wrapper needs a JDK, 17 or later, and found none with jni.h. Install one "
    "(Debian and Ubuntu: apt install default-jdk-headless; Fedora: dnf install java-devel), or "
    "name one in JAVA_HOME.")
endif()

set(shim "${CMAKE_CURRENT_SOURCE_DIR}/core/src/main/c")
set(sources atomic.c batch.c cache.c cursor.c expiry.c index.c listener.c messages.c
  operations.c raft_log.c region.c replication.c shim.c transaction.c write.c)
list(TRANSFORM sources PREPEND "${shim}/")
add_library(pagemem_jni MODULE ${sources})
target_include_directories(pagemem_jni SYSTEM PRIVATE "${jdk}/include" "${jdk}/include/linux")
target_link_libraries(pagemem_jni PRIVATE pagemem::static)
# nodelete: the JVM unloads a library with its class loader, but threads' destructors point into it.
target_link_options(pagemem_jni PRIVATE
  "LINKER:--version-script=${shim}/exports.map" LINKER:-z,nodelete LINKER:-z,defs
  LINKER:-z,noexecstack LINKER:--gc-sections $<$<CONFIG:Release>:LINKER:--strip-debug>)
set_target_properties(pagemem_jni PROPERTIES LINK_DEPENDS "${shim}/exports.map")

if(PAGEMEM_TESTS)
  add_subdirectory(tests)
endif()
