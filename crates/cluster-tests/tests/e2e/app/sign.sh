#!/bin/sh
# Signs a token and presents it to the verifiers' Service. Answers with the token, then their verdict if one came.
printf 'Content-Type: text/plain\r\n\r\n'
token=$(keywheel sign --dir /keys 2>&1) || {
  echo "cannot sign: $token"
  exit
}
echo "$token"
timeout 2 wget -q -O - "http://$VERIFIER/cgi-bin/verify?$token" 2> /dev/null
