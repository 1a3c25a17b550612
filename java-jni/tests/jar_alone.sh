#!/usr/bin/env bash
# jar_alone.sh SOURCE_DIR JDK JAR READ_ENTRY
# The documentation's Java compiles and runs outside the checkout, with nothing but the jar.
source_dir=$1 jdk=$2 jar=$3 read_entry=$4
# shellcheck source=c-tests/scripts/common.sh
source "$source_dir/c-tests/scripts/common.sh"
unset CLASSPATH LD_LIBRARY_PATH JAVA_TOOL_OPTIONS JDK_JAVA_OPTIONS
export LC_ALL=C.UTF-8
cp "$jar" pagemem.jar
mkdir -p src/app unpacked
chmod 700 unpacked
java=("$jdk/bin/java" -Xcheck:jni -ea "-Djava.io.tmpdir=$PWD/unpacked")
on_class_path=("${java[@]}" --enable-native-access=ALL-UNNAMED -cp pagemem.jar:classes)

# program CLASS PAGE
program() {
  echo 'package app;'
  bash "$source_dir/c-tests/scripts/fenced.sh" "$source_dir/$2" java \
    "public class $1 { public static void main(String[] arguments) {" '}}'
}
program Readme README.md >src/app/Readme.java
program Manual docs/java.md >src/app/Manual.java
cat >src/app/Names.java <<'JAVA'
package app;

import io.pagemem.*;
import java.nio.file.Path;

public class Names {
  public static void main(String[] arguments) {
    try (Region region = Region.builder().path(Path.of("данные 🦀")).maxSize(8L << 20).open()) {
      region.cache("кэш 🐘").asMap(Codec.STRING, Codec.STRING).put("ключ 🔑", "значение 🎁");
    }
  }
}
JAVA
cat >src/app/Near.java <<'JAVA'
package app;

import io.pagemem.*;

public class Near {
  public static void main(String[] arguments) {
    try (Region region = Region.builder().maxSize(8L << 20).open()) {
      region.cache("c").asMap(Codec.STRING, Codec.STRING).withNearCache(10);
    }
  }
}
JAVA
echo 'module app { requires io.pagemem; }' >src/module-info.java
"$jdk/bin/javac" -Xlint:all -Werror --module-path pagemem.jar -d classes \
  src/module-info.java src/app/*.java

expect 0 '^hello, world $' "${on_class_path[@]}" app.Readme
rm -r data
expect 0 '^hello, world $' "${java[@]}" --enable-native-access=io.pagemem \
  --module-path pagemem.jar:classes --module app/app.Readme
rm -r data
expect 0 '^ ?$' "${on_class_path[@]}" app.Manual
expect 1 'UnsupportedOperationException: a near cache needs' "${on_class_path[@]}" app.Near

expect 0 '^ ?$' "${on_class_path[@]}" app.Names
expect 0 '^значение 🎁 $' "$read_entry" 'данные 🦀' 'кэш 🐘' 'ключ 🔑'

expect 0 '^ ?$' ls -A unpacked
requires='requires com.github.benmanes.caffeine static requires java.base mandated'
requires+=' requires java.management'
expect 0 " exports io.pagemem $requires( contains [^ ]+)* \$" \
  "$jdk/bin/jar" --describe-module --file pagemem.jar

# The jar's library stays loaded, needs only the system's own, and shows only its native methods.
"$jdk/bin/jar" --extract --file pagemem.jar io/pagemem/native
library=(io/pagemem/native/*/libpagemem_jni.so)
expect 0 'Flags: .*NODELETE' readelf --dynamic "${library[0]}"
readelf --dynamic "${library[0]}" | grep NEEDED >needed
expect 1 '^ ?$' grep -Ev '\[(lib(c|m|dl|rt|util|pthread|gcc_s)\.so|ld-linux)' needed
nm --dynamic --defined-only "${library[0]}" >exported
expect 1 '^ ?$' grep -v ' Java_io_pagemem_' exported
