// Sign and verify with a mounted keywheel Secret.
//
// The files are read on every call, so there is no reloading to get wrong; a Secret volume is in memory.
// To try it, run `go run . DIR` and type `sign SUBJECT` or `verify TOKEN`.
package main

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/go-jose/go-jose/v4"
	"github.com/go-jose/go-jose/v4/jwt"
)

var algorithms = []jose.SignatureAlgorithm{
	jose.HS256, jose.HS384, jose.HS512, jose.RS256, jose.RS384, jose.RS512,
	jose.PS256, jose.PS384, jose.PS512, jose.ES256, jose.ES384, jose.EdDSA,
}

func read(keys, entry string, into any) error {
	data, err := os.ReadFile(filepath.Join(keys, entry))
	if err != nil {
		return err
	}
	return json.Unmarshal(data, into)
}

func sign(keys string, claims jwt.Claims) (string, error) {
	// Key, kid and algorithm come from one file, so a rotation cannot fall between them.
	var key jose.JSONWebKey
	var ttl time.Duration
	if err := errors.Join(read(keys, "current.jwk", &key), read(keys, "ttl", &ttl)); err != nil {
		return "", err
	}
	// Left to itself, go-jose writes no kid for an HMAC key.
	options := new(jose.SignerOptions).WithType("JWT").WithHeader("kid", key.KeyID)
	signer, err := jose.NewSigner(jose.SigningKey{Algorithm: jose.SignatureAlgorithm(key.Algorithm), Key: key.Key}, options)
	if err != nil {
		return "", err
	}
	now := time.Now()
	claims.IssuedAt, claims.Expiry = jwt.NewNumericDate(now), jwt.NewNumericDate(now.Add(ttl*time.Second))
	return jwt.Signed(signer).Claims(claims).Serialize()
}

func verify(keys, token string) (jwt.Claims, error) {
	var jwks jose.JSONWebKeySet
	if err := read(keys, "jwks.json", &jwks); err != nil {
		return jwt.Claims{}, err
	}
	parsed, err := jwt.ParseSigned(token, algorithms)
	if err != nil {
		return jwt.Claims{}, err
	}
	// The algorithm is the key's, never the token's.
	found := jwks.Key(parsed.Headers[0].KeyID)
	if len(found) == 0 || found[0].Algorithm != parsed.Headers[0].Algorithm {
		return jwt.Claims{}, errors.New("unknown key")
	}
	var claims jwt.Claims
	if err := parsed.Claims(found[0].Key, &claims); err != nil {
		return jwt.Claims{}, err
	}
	if claims.Expiry == nil {
		return jwt.Claims{}, errors.New("no exp")
	}
	// Such a token was issued for something else. If your own tokens have an aud, check it with AnyAudience instead.
	if claims.Audience != nil {
		return jwt.Claims{}, errors.New("unexpected aud")
	}
	return claims, claims.ValidateWithLeeway(jwt.Expected{}, 0)
}

func answer(keys, line string) (string, error) {
	verb, text, _ := strings.Cut(line, " ")
	if verb == "sign" {
		return sign(keys, jwt.Claims{Subject: text})
	}
	claims, err := verify(keys, text)
	return claims.Subject, err
}

func main() {
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		if result, err := answer(os.Args[1], lines.Text()); err != nil {
			fmt.Println("error", err)
		} else {
			fmt.Println("ok", result)
		}
	}
}
