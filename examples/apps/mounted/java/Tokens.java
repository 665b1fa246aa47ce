import com.nimbusds.jose.JOSEException;
import com.nimbusds.jose.JOSEObjectType;
import com.nimbusds.jose.JWSAlgorithm;
import com.nimbusds.jose.JWSHeader;
import com.nimbusds.jose.JWSVerifier;
import com.nimbusds.jose.crypto.ECDSAVerifier;
import com.nimbusds.jose.crypto.Ed25519Verifier;
import com.nimbusds.jose.crypto.MACVerifier;
import com.nimbusds.jose.crypto.RSASSAVerifier;
import com.nimbusds.jose.crypto.factories.DefaultJWSSignerFactory;
import com.nimbusds.jose.jwk.JWK;
import com.nimbusds.jose.jwk.JWKSet;
import com.nimbusds.jose.proc.BadJOSEException;
import com.nimbusds.jwt.JWTClaimsSet;
import com.nimbusds.jwt.SignedJWT;
import com.nimbusds.jwt.proc.DefaultJWTClaimsVerifier;
import java.io.IOException;
import java.nio.file.Files;
import java.nio.file.Path;
import java.text.ParseException;
import java.time.Instant;
import java.util.Date;
import java.util.Scanner;
import java.util.Set;

/**
 * Sign and verify with a mounted keywheel Secret. Needs nimbus-jose-jwt, and Tink for EdDSA.
 *
 * <p>The files are read on every call, so there is no reloading to get wrong; a Secret volume is in memory.
 * To try it, run {@code java -cp JARS Tokens.java DIR} and type {@code sign SUBJECT} or {@code verify TOKEN}.
 */
final class Tokens {
    static String sign(Path keys, JWTClaimsSet.Builder claims) throws IOException, ParseException, JOSEException {
        // Key, kid and algorithm come from one file, so a rotation cannot fall between them.
        JWK key = JWK.parse(Files.readString(keys.resolve("current.jwk")));
        JWSAlgorithm algorithm = JWSAlgorithm.parse(key.getAlgorithm().getName());
        Instant now = Instant.now();
        Instant expiry = now.plusSeconds(Long.parseLong(Files.readString(keys.resolve("ttl"))));
        SignedJWT token = new SignedJWT(
                new JWSHeader.Builder(algorithm).keyID(key.getKeyID()).type(JOSEObjectType.JWT).build(),
                claims.issueTime(Date.from(now)).expirationTime(Date.from(expiry)).build());
        token.sign(new DefaultJWSSignerFactory().createJWSSigner(key, algorithm));
        return token.serialize();
    }

    static JWTClaimsSet verify(Path keys, String text)
            throws IOException, ParseException, JOSEException, BadJOSEException {
        SignedJWT token = SignedJWT.parse(text);
        JWK key = JWKSet.parse(Files.readString(keys.resolve("jwks.json"))).getKeyByKeyId(token.getHeader().getKeyID());
        // The algorithm is the key's, never the token's.
        if (key == null || !key.getAlgorithm().equals(token.getHeader().getAlgorithm())) {
            throw new BadJOSEException("unknown key");
        }
        if (!token.verify(verifier(key))) {
            throw new BadJOSEException("bad signature");
        }
        // Such a token was issued for something else. If your own tokens have an aud, require that one instead.
        if (token.getJWTClaimsSet().getClaim("aud") != null) {
            throw new BadJOSEException("unexpected aud");
        }
        DefaultJWTClaimsVerifier<?> times = new DefaultJWTClaimsVerifier<>(null, Set.of("exp"));
        times.setMaxClockSkew(0);
        times.verify(token.getJWTClaimsSet(), null);
        return token.getJWTClaimsSet();
    }

    private static JWSVerifier verifier(JWK key) throws JOSEException {
        return switch (key.getKeyType().getValue()) {
            case "oct" -> new MACVerifier(key.toOctetSequenceKey());
            case "RSA" -> new RSASSAVerifier(key.toRSAKey());
            case "EC" -> new ECDSAVerifier(key.toECKey());
            default -> new Ed25519Verifier(key.toOctetKeyPair());
        };
    }

    public static void main(String[] args) {
        Path keys = Path.of(args[0]);
        for (Scanner words = new Scanner(System.in); words.hasNext(); ) {
            try {
                System.out.println("ok " + (words.next().equals("sign")
                        ? sign(keys, new JWTClaimsSet.Builder().subject(words.next()))
                        : verify(keys, words.next()).getSubject()));
            } catch (IOException | ParseException | JOSEException | BadJOSEException error) {
                System.out.println("error " + error.getMessage());
            }
        }
    }
}
