#!/bin/bash
# summary.sh FILE: adds up `count` and takes the largest `gap` in a file of JSON Lines.
awk '
function number(key) { return substr($0, index($0, "\"" key "\":") + length(key) + 3) + 0 }
{ total += number("count"); if (number("gap") > widest) widest = number("gap") }
END { printf "{\"total\": %d, \"widest\": %d}\n", total, widest }' <"$1"
