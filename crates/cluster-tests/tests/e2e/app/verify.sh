#!/bin/sh
# Verifies the token in the query string.
printf 'Content-Type: text/plain\r\n\r\n'
if why=$(keywheel verify --dir /keys "$QUERY_STRING" 2>&1); then
  echo accepted
else
  echo "refused by $(hostname): $why"
fi
