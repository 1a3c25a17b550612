#!/usr/bin/env bash
# surface.sh JDK JAR KEPT
# The jar's public declarations are those listed in the file KEPT, which programs rely on.
# With PAGEMEM_UPDATE set it adds new ones to that file. It never takes one away.
set -euo pipefail
jdk=$1 jar=$2 kept=$3
export LC_ALL=C

mapfile -t classes < <("$jdk/bin/jar" --list --file "$jar" | sed -n '/^io\//s/\.class$//p')
current=$("$jdk/bin/javap" -protected -constants -cp "$jar" "${classes[@]}" | awk '
  /\{$/ {
    is_public = $1 == "public"
    match($0, /io\.pagemem\.[A-Za-z0-9_.$]+/)
    owner = substr($0, RSTART, RLENGTH)
    sub(/ \{$/, "")
  }
  is_public && /^ *(public|protected) / { sub(/^ +/, ""); sub(/;$/, ""); print owner ": " $0 }' |
  sed 's/io\.pagemem\.//g; s/java\.lang\.//g; s/ synchronized / /; s/ native / /' | sort -u)

lost=$(comm -23 "$kept" - <<<"$current")
new=$(comm -13 "$kept" - <<<"$current")
if [[ $lost ]]; then
  printf 'Programs rely on these, which are gone or changed:\n%s\n' "$lost"
  exit 1
elif [[ ${PAGEMEM_UPDATE:-} ]]; then
  echo "$current" >"$kept"
elif [[ $new ]]; then
  printf 'Run this test with PAGEMEM_UPDATE=1 to add:\n%s\n' "$new"
  exit 1
fi
