#!/usr/bin/env bash
# Copies in two processes catch up through pipes, and 1% of the entries takes 1% of the bytes.
# shellcheck source=c-tests/scripts/common.sh
source "$(dirname "$0")/common.sh"
rebalance=$1

whole='diverged: 3 whole and 0 by changes, 24[0-9]{5} bytes.*agree'
changes='0 whole and 3 by changes, 24[0-9]{3} bytes.*agree'
expect 0 "second copy has $whole.*second copy has missed 1%: $changes.*first copy.*$changes" \
  "$rebalance" 20000 3
expect 1 'partitions' "$rebalance" 100 0
expect 2 'usage' "$rebalance" --help
