# Rendered from charts/keywheel by `make generate`. Do not edit: patch it in a kustomization.
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: keywheel
  namespace: "keywheel-system"
  labels:
    app.kubernetes.io/name: keywheel
    app.kubernetes.io/instance: "keywheel"
    app.kubernetes.io/version: "0.2.0"
    app.kubernetes.io/component: operator
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: keywheel
      app.kubernetes.io/instance: "keywheel"
      app.kubernetes.io/component: operator
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: keywheel
  namespace: "keywheel-system"
  labels:
    app.kubernetes.io/name: keywheel
    app.kubernetes.io/instance: "keywheel"
    app.kubernetes.io/version: "0.2.0"
    app.kubernetes.io/component: operator
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Delete=false,Prune=false
  labels:
    app.kubernetes.io/instance: keywheel
    app.kubernetes.io/name: keywheel
    app.kubernetes.io/version: 0.2.0
  name: jwtsecretpolicies.keywheel.dev
spec:
  group: keywheel.dev
  names:
    kind: JwtSecretPolicy
    plural: jwtsecretpolicies
    shortNames:
    - jsp
    singular: jwtsecretpolicy
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .spec.algorithm
      name: Algorithm
      type: string
    - jsonPath: .status.currentKid
      name: Current
      type: string
    - jsonPath: .status.acceptedKeys
      name: Keys
      type: integer
    - jsonPath: .status.nextRotationAt
      name: Next Rotation
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1
    schema:
      openAPIV3Schema:
        description: Keeps a Secret of JWT signing keys, and rotates them without
          rejecting a valid token.
        properties:
          spec:
            default: {}
            description: How the keys are made, rotated, retired and delivered. Every
              field is optional.
            properties:
              algorithm:
                default: HS256
                description: The signing algorithm. A change replaces the Next key
                  and rotates as soon as that has propagated.
                enum:
                - HS256
                - HS384
                - HS512
                - RS256
                - RS384
                - RS512
                - PS256
                - PS384
                - PS512
                - ES256
                - ES384
                - EdDSA
                type: string
              allowLongRetention:
                description: |-
                  If true, maxRetention, and so ttl, may be as long as 3650d. A leaked key is accepted for that long too, unless
                  it is revoked. It is false unless set.
                type: boolean
              cleanupInterval:
                anyOf:
                - enum:
                  - 90s
                  - 1h30m
                  - 7d
                - maximum: 0
                  minimum: 1
                default: 1h
                description: How often the material of expired keys is destroyed.
                  Keys leave the outputs at their deadline regardless.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 90s, 90m, 1h30m, 1.5h or 7d
                    (units w, d, h, m, s), at most 3650d
                  rule: 'self.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                    && self.findAll(''[0-9.]+[wdhms]'', 5).map(p, double(p.substring(0,
                    p.size() - 1)) * (p.endsWith(''w'') ? 604800.0 : p.endsWith(''d'')
                    ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'') ? 60.0
                    : 1.0)).sum() <= 315360000.0 + 0.0000005'
              deletionPolicy:
                default: Retain
                description: 'What happens to the objects that the operator created
                  when the policy is deleted: Retain or Delete.'
                enum:
                - Retain
                - Delete
                type: string
              escrow:
                description: Keep an encrypted copy of the key ring in a ConfigMap,
                  from which `keywheel restore` brings the keys back.
                properties:
                  configMap:
                    description: 'The ConfigMap that gets keyring.age: the policy''s
                      name and "-escrow", unless set.'
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  recipients:
                    description: The public keys that it is encrypted to, as `age-keygen
                      -y` prints them. Any one of them can open it.
                    items:
                      maxLength: 2048
                      type: string
                    maxItems: 16
                    minItems: 1
                    type: array
                required:
                - recipients
                type: object
              hmacEncoding:
                description: How an app turns the text of its HMAC secret into bytes.
                enum:
                - Text
                - Base64
                - Base64Url
                - Hex
                type: string
              import:
                description: Start from the keys that an app has today, or follow
                  keys that are made elsewhere.
                properties:
                  current:
                    description: The key that the app signs with today.
                    properties:
                      format:
                        description: What an imported entry is, where that cannot
                          be told from looking at it.
                        enum:
                        - Text
                        type: string
                      key:
                        description: The entry's name. It holds HMAC text, or keys
                          as PEM, DER, a JWK, a JWKS or an array of JWKs.
                        maxLength: 253
                        pattern: ^[.]?[-_a-zA-Z0-9][-._a-zA-Z0-9]*$
                        type: string
                      kid:
                        description: 'The kid that the app''s tokens carry. Unless
                          set: the JWK''s own, else "imported-" and a digest of the
                          key.'
                        maxLength: 128
                        minLength: 1
                        type: string
                    required:
                    - key
                    type: object
                  follow:
                    description: 'If true, generate nothing: each new value of current
                      is staged, then promoted.'
                    type: boolean
                  previous:
                    description: The key that the app also accepts today. It counts
                      as retired when the import is delivered.
                    properties:
                      format:
                        description: What an imported entry is, where that cannot
                          be told from looking at it.
                        enum:
                        - Text
                        type: string
                      key:
                        description: The entry's name. It holds HMAC text, or keys
                          as PEM, DER, a JWK, a JWKS or an array of JWKs.
                        maxLength: 253
                        pattern: ^[.]?[-_a-zA-Z0-9][-._a-zA-Z0-9]*$
                        type: string
                      kid:
                        description: 'The kid that the app''s tokens carry. Unless
                          set: the JWK''s own, else "imported-" and a digest of the
                          key.'
                        maxLength: 128
                        minLength: 1
                        type: string
                    required:
                    - key
                    type: object
                  secretName:
                    description: |-
                      A Secret in this namespace that has the label keywheel.dev/policy with this policy's name. It may be the
                      policy's own Secret.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - current
                - secretName
                type: object
              keySize:
                description: 'The size of RSA keys in bits: 2048 (the default), 3072
                  or 4096. Only for RS and PS algorithms.'
                enum:
                - 2048
                - 3072
                - 4096
                format: int32
                type: integer
              keyStore:
                description: Where private keys are made and kept.
                enum:
                - Secret
                - Transit
                type: string
              kidFormat:
                description: How a new key's kid is made.
                enum:
                - Dated
                - Thumbprint
                - SpkiSha256
                - Libtrust
                type: string
              maxHold:
                anyOf:
                - enum:
                  - 90s
                  - 1h30m
                  - 7d
                - maximum: 0
                  minimum: 1
                description: |-
                  The longest that a replaced key's retention may be held back because an output or a pod still signs with it.
                  Once it has passed, the key expires on time and their tokens are refused. Unless set, there is no limit.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 90s, 90m, 1h30m, 1.5h or 7d
                    (units w, d, h, m, s), at most 3650d
                  rule: 'self.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                    && self.findAll(''[0-9.]+[wdhms]'', 5).map(p, double(p.substring(0,
                    p.size() - 1)) * (p.endsWith(''w'') ? 604800.0 : p.endsWith(''d'')
                    ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'') ? 60.0
                    : 1.0)).sum() <= 315360000.0 + 0.0000005'
              maxKeys:
                default: 32
                description: |-
                  The most keys accepted at once: 2 to 1000, or 2 to 100 for RSA. A rotation that would exceed it waits.
                  With 2, the Secret also has secondary.key, for apps that know only two keys.
                format: int32
                maximum: 1000
                minimum: 2
                type: integer
              maxRetention:
                anyOf:
                - enum:
                  - 90s
                  - 1h30m
                  - 7d
                - maximum: 0
                  minimum: 1
                default: 72h
                description: The cap on retention. At least ttl, and at most 720h
                  unless allowLongRetention is true.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 90s, 90m, 1h30m, 1.5h or 7d
                    (units w, d, h, m, s), at most 3650d
                  rule: 'self.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                    && self.findAll(''[0-9.]+[wdhms]'', 5).map(p, double(p.substring(0,
                    p.size() - 1)) * (p.endsWith(''w'') ? 604800.0 : p.endsWith(''d'')
                    ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'') ? 60.0
                    : 1.0)).sum() <= 315360000.0 + 0.0000005'
              pin:
                description: 'Roll back: sign with the accepted key that has this
                  kid, and rotate no further while set.'
                maxLength: 128
                minLength: 1
                type: string
              propagationDelay:
                anyOf:
                - enum:
                  - 90s
                  - 1h30m
                  - 7d
                - maximum: 0
                  minimum: 1
                default: 10m
                description: |-
                  The longest that a consumer may lag behind an output: kubelet sync, JWKS caches and clock skew together.
                  A key is published for this long before it signs.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 90s, 90m, 1h30m, 1.5h or 7d
                    (units w, d, h, m, s), at most 3650d
                  rule: 'self.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                    && self.findAll(''[0-9.]+[wdhms]'', 5).map(p, double(p.substring(0,
                    p.size() - 1)) * (p.endsWith(''w'') ? 604800.0 : p.endsWith(''d'')
                    ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'') ? 60.0
                    : 1.0)).sum() <= 315360000.0 + 0.0000005'
              publish:
                description: Publish the public keys in a ConfigMap. Not for HMAC
                  algorithms.
                properties:
                  configMap:
                    description: 'The ConfigMap that gets jwks.json: the policy''s
                      name and "-jwks", unless set.'
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  flushCaches:
                    description: |-
                      Whether to make verifiers that fetch keys only for an unknown kid drop a removed key. Unless set, that is done if
                      there is an issuer, here or on a replica: by a new kid for the Current key, or where an app may have fixed slots
                      or a fixed kid, by a rotation after each revocation. If true, such apps get new kids too.
                    type: boolean
                  issuer:
                    description: If set, `keywheel serve` serves the keys over HTTP,
                      with OIDC discovery for this issuer URL.
                    maxLength: 1024
                    type: string
                  maxAge:
                    anyOf:
                    - enum:
                      - 90s
                      - 1h30m
                      - 7d
                    - maximum: 0
                      minimum: 1
                    description: |-
                      How long the replies of `keywheel serve` may be cached. At most propagationDelay. Unless set, it is half of
                      propagationDelay, and at most 30s.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 90s, 90m, 1h30m, 1.5h or
                        7d (units w, d, h, m, s), at most 3650d
                      rule: 'self.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                        && self.findAll(''[0-9.]+[wdhms]'', 5).map(p, double(p.substring(0,
                        p.size() - 1)) * (p.endsWith(''w'') ? 604800.0 : p.endsWith(''d'')
                        ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'')
                        ? 60.0 : 1.0)).sum() <= 315360000.0 + 0.0000005'
                  verify:
                    description: If set, `keywheel serve` also checks bearer tokens
                      for gateways, at /NAMESPACE/POLICY/verify. It needs issuer.
                    properties:
                      audiences:
                        description: A token's aud must name one of these.
                        items:
                          maxLength: 1024
                          minLength: 1
                          type: string
                        maxItems: 32
                        minItems: 1
                        type: array
                    required:
                    - audiences
                    type: object
                type: object
              replicaOf:
                description: |-
                  Take the keys from a policy in another cluster, instead of making any. Removing it makes this policy the owner.
                  Until then algorithm, ttl and the other terms are the owner's, whatever is stated here.
                properties:
                  credentials:
                    description: A Secret in this namespace, labelled keywheel.dev/policy
                      for this policy, with the entries server, ca.crt and token.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  name:
                    description: The placeholder's name. Each replica needs one of
                      its own.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  namespace:
                    description: The placeholder's namespace. The owner lists the
                      placeholder in share.replicas.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                required:
                - credentials
                - name
                - namespace
                type: object
              retentionFactor:
                default: 2
                description: A retired key is accepted for ttl times this factor,
                  up to maxRetention. From 1 to 1000.
                format: double
                maximum: 1000
                minimum: 1
                type: number
              revoke:
                description: Keys never to accept again. Once seen, a revocation stands
                  even if its entry is removed.
                items:
                  description: A key never to accept again.
                  properties:
                    at:
                      description: 'The key is accepted until this time at the latest:
                        now, unless set. An edit can only bring it earlier.'
                      format: date-time
                      pattern: ^(19|2[0-9])[0-9]{2}-[-0-9]{5}[Tt][:0-9]{6}[0-5][0-9]([.][0-9]{1,9})?([Zz]|[-+][01][0-9]:[0-5][0-9])$
                      type: string
                    kid:
                      description: The key's kid.
                      maxLength: 128
                      minLength: 1
                      type: string
                  required:
                  - kid
                  type: object
                maxItems: 1000
                type: array
              rotation:
                description: When to rotate. The default is every 30d.
                properties:
                  interval:
                    anyOf:
                    - enum:
                      - 90s
                      - 1h30m
                      - 7d
                    - maximum: 0
                      minimum: 1
                    description: 'The time from one promotion to the next: 30d unless
                      set. At least propagationDelay. Not with schedule.'
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 90s, 90m, 1h30m, 1.5h or
                        7d (units w, d, h, m, s), at most 3650d
                      rule: 'self.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                        && self.findAll(''[0-9.]+[wdhms]'', 5).map(p, double(p.substring(0,
                        p.size() - 1)) * (p.endsWith(''w'') ? 604800.0 : p.endsWith(''d'')
                        ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'')
                        ? 60.0 : 1.0)).sum() <= 315360000.0 + 0.0000005'
                  jitter:
                    anyOf:
                    - enum:
                      - 90s
                      - 1h30m
                      - 7d
                    - maximum: 0
                      minimum: 1
                    description: |-
                      Spreads policies out. Each gets a fixed delay of up to this, from its namespace and name, by which its scheduled
                      rotations come late and its windows open late. Shorter than every window. 0s unless set.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 90s, 90m, 1h30m, 1.5h or
                        7d (units w, d, h, m, s), at most 3650d
                      rule: 'self.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                        && self.findAll(''[0-9.]+[wdhms]'', 5).map(p, double(p.substring(0,
                        p.size() - 1)) * (p.endsWith(''w'') ? 604800.0 : p.endsWith(''d'')
                        ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'')
                        ? 60.0 : 1.0)).sum() <= 315360000.0 + 0.0000005'
                  minInterval:
                    anyOf:
                    - enum:
                      - 90s
                      - 1h30m
                      - 7d
                    - maximum: 0
                      minimum: 1
                    description: Requests sooner than this after a promotion wait,
                      and merge into one. 0s unless set.
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 90s, 90m, 1h30m, 1.5h or
                        7d (units w, d, h, m, s), at most 3650d
                      rule: 'self.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                        && self.findAll(''[0-9.]+[wdhms]'', 5).map(p, double(p.substring(0,
                        p.size() - 1)) * (p.endsWith(''w'') ? 604800.0 : p.endsWith(''d'')
                        ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'')
                        ? 60.0 : 1.0)).sum() <= 315360000.0 + 0.0000005'
                  schedule:
                    description: When to rotate, in CronJob's syntax, such as "0 2
                      1 * *" or "@monthly". Not with interval.
                    maxLength: 256
                    minLength: 1
                    type: string
                  timeZone:
                    description: The time zone of schedule and windows, such as Europe/Paris.
                      UTC unless set.
                    maxLength: 256
                    minLength: 1
                    type: string
                  trigger:
                    description: Any change of this value asks for a rotation. A git
                      SHA rotates on every deploy.
                    maxLength: 256
                    type: string
                  windows:
                    description: |-
                      If any are listed, keys change and workloads restart only while one is open. Revocations, forced rotations and
                      rollbacks never wait, and an expiry waits only within maxRetention.
                    items:
                      description: A recurring time in which keys may change.
                      properties:
                        duration:
                          anyOf:
                          - enum:
                            - 90s
                            - 1h30m
                            - 7d
                          - maximum: 0
                            minimum: 1
                          description: How long it stays open. Allow for propagationDelay
                            and two rollouts.
                          maxLength: 32
                          type: string
                          x-kubernetes-validations:
                          - message: must be a duration such as 90s, 90m, 1h30m, 1.5h
                              or 7d (units w, d, h, m, s), at most 3650d
                            rule: 'self.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                              && self.findAll(''[0-9.]+[wdhms]'', 5).map(p, double(p.substring(0,
                              p.size() - 1)) * (p.endsWith(''w'') ? 604800.0 : p.endsWith(''d'')
                              ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'')
                              ? 60.0 : 1.0)).sum() <= 315360000.0 + 0.0000005'
                        schedule:
                          description: When it opens, in CronJob's syntax, such as
                            "0 2 * * 6".
                          maxLength: 256
                          minLength: 1
                          type: string
                      required:
                      - duration
                      - schedule
                      type: object
                      x-kubernetes-validations:
                      - fieldPath: .schedule
                        message: must say when the window opens, in five fields as
                          for a CronJob, such as "0 2 * * 6", or as @weekly or the
                          like; a time zone belongs in rotation.timeZone
                        rule: '!has(self.schedule) || self.schedule.matches(r''^\s*(@(yearly|annually|monthly|weekly|daily|midnight|hourly)|[^\s@=]+(\s+\S+){4})\s*$'')'
                      - fieldPath: .schedule
                        message: the window can never open, since that month has no
                          such day; choose another
                        rule: '!has(self.schedule) || !self.schedule.matches(r''(?i)^\s*\S+\s+\S+\s+(3[01]\s+(0?2|feb)|31\s+(0?[469]|11|apr|jun|sep|nov))\s+[*?]\s*$'')'
                      - fieldPath: .duration
                        message: must be at least 1s, or the window can never open
                        rule: '!has(self.duration) || !self.duration.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                          || 1.0 <= self.duration.findAll(''[0-9.]+[wdhms]'', 5).map(p,
                          double(p.substring(0, p.size() - 1)) * (p.endsWith(''w'')
                          ? 604800.0 : p.endsWith(''d'') ? 86400.0 : p.endsWith(''h'')
                          ? 3600.0 : p.endsWith(''m'') ? 60.0 : 1.0)).sum() + 0.0000005'
                    maxItems: 10
                    type: array
                type: object
                x-kubernetes-validations:
                - fieldPath: .jitter
                  message: must be shorter than every window, or a window could close
                    before it has opened for this policy; lower it or lengthen the
                    window
                  rule: '!has(self.jitter) || !self.jitter.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                    || !has(self.windows) || !self.windows.exists(w, w.duration.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                    && w.duration.findAll(''[0-9.]+[wdhms]'', 5).map(p, double(p.substring(0,
                    p.size() - 1)) * (p.endsWith(''w'') ? 604800.0 : p.endsWith(''d'')
                    ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'') ? 60.0
                    : 1.0)).sum() <= self.jitter.findAll(''[0-9.]+[wdhms]'', 5).map(p,
                    double(p.substring(0, p.size() - 1)) * (p.endsWith(''w'') ? 604800.0
                    : p.endsWith(''d'') ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'')
                    ? 60.0 : 1.0)).sum() + 0.0000005)'
              secret:
                description: The Secret that pods mount.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: Annotations to put on it.
                    maxProperties: 32
                    type: object
                  labels:
                    additionalProperties:
                      type: string
                    description: Labels to put on it.
                    maxProperties: 32
                    type: object
                  name:
                    description: 'Its name: the policy''s, unless set. It cannot be
                      changed.'
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                  privateKeys:
                    description: Whose private halves the templates see.
                    enum:
                    - Current
                    - All
                    type: string
                  templates:
                    additionalProperties:
                      maxLength: 65536
                      type: string
                    description: More entries, by name, each a minijinja template
                      such as "{{ current.key }}".
                    maxProperties: 32
                    type: object
                type: object
              share:
                description: Namespaces that may subscribe, by holding a placeholder
                  labelled keywheel.dev/policy and keywheel.dev/from.
                properties:
                  publicKeys:
                    description: Namespaces that may subscribe to the public keys.
                      "*" lets in any, but those cannot hold a rotation back.
                    items:
                      pattern: ^([*]|[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)$
                      type: string
                    maxItems: 256
                    type: array
                  replicas:
                    description: |-
                      The placeholder Secrets that replicas in other clusters read. These get the whole key ring, and no others do.
                      Their namespaces need not be in secret.
                    items:
                      description: A Secret that is labelled keywheel.dev/policy and
                        keywheel.dev/from for this policy.
                      properties:
                        name:
                          description: Its name.
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                          type: string
                        namespace:
                          description: Its namespace.
                          maxLength: 253
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                          type: string
                      required:
                      - name
                      - namespace
                      type: object
                    maxItems: 256
                    type: array
                  secret:
                    description: Namespaces that may subscribe to the whole Secret,
                      signing key included. Each must be named.
                    items:
                      pattern: ^([*]|[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)$
                      type: string
                    maxItems: 256
                    type: array
                type: object
              suspend:
                default: false
                description: While true, only a revocation or a forced rotation changes
                  the signing key. Keys still expire.
                type: boolean
              ttl:
                anyOf:
                - enum:
                  - 90s
                  - 1h30m
                  - 7d
                - maximum: 0
                  minimum: 1
                default: 24h
                description: The lifetime of the longest-lived token signed with these
                  keys, refresh tokens included. At most maxRetention.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 90s, 90m, 1h30m, 1.5h or 7d
                    (units w, d, h, m, s), at most 3650d
                  rule: 'self.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                    && self.findAll(''[0-9.]+[wdhms]'', 5).map(p, double(p.substring(0,
                    p.size() - 1)) * (p.endsWith(''w'') ? 604800.0 : p.endsWith(''d'')
                    ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'') ? 60.0
                    : 1.0)).sum() <= 315360000.0 + 0.0000005'
            type: object
            x-kubernetes-validations:
            - fieldPath: .ttl
              message: must be at least 1s
              rule: '!has(self.ttl) || !self.ttl.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                || 1.0 <= self.ttl.findAll(''[0-9.]+[wdhms]'', 5).map(p, double(p.substring(0,
                p.size() - 1)) * (p.endsWith(''w'') ? 604800.0 : p.endsWith(''d'')
                ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'') ? 60.0
                : 1.0)).sum() + 0.0000005'
            - fieldPath: .cleanupInterval
              message: must be at least 1s
              rule: '!has(self.cleanupInterval) || !self.cleanupInterval.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                || 1.0 <= self.cleanupInterval.findAll(''[0-9.]+[wdhms]'', 5).map(p,
                double(p.substring(0, p.size() - 1)) * (p.endsWith(''w'') ? 604800.0
                : p.endsWith(''d'') ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'')
                ? 60.0 : 1.0)).sum() + 0.0000005'
            - fieldPath: .propagationDelay
              message: must be at least 1s
              rule: '!has(self.propagationDelay) || !self.propagationDelay.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                || 1.0 <= self.propagationDelay.findAll(''[0-9.]+[wdhms]'', 5).map(p,
                double(p.substring(0, p.size() - 1)) * (p.endsWith(''w'') ? 604800.0
                : p.endsWith(''d'') ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'')
                ? 60.0 : 1.0)).sum() + 0.0000005'
            - fieldPath: .rotation.interval
              message: must be at least 1s
              rule: '!has(self.rotation) || !has(self.rotation.interval) || !self.rotation.interval.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                || 1.0 <= self.rotation.interval.findAll(''[0-9.]+[wdhms]'', 5).map(p,
                double(p.substring(0, p.size() - 1)) * (p.endsWith(''w'') ? 604800.0
                : p.endsWith(''d'') ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'')
                ? 60.0 : 1.0)).sum() + 0.0000005'
            - fieldPath: .maxHold
              message: must be at least 1s
              rule: '!has(self.maxHold) || !self.maxHold.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                || 1.0 <= self.maxHold.findAll(''[0-9.]+[wdhms]'', 5).map(p, double(p.substring(0,
                p.size() - 1)) * (p.endsWith(''w'') ? 604800.0 : p.endsWith(''d'')
                ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'') ? 60.0
                : 1.0)).sum() + 0.0000005'
            - fieldPath: .maxRetention
              message: must be at most 720h, which is also the longest ttl, unless
                allowLongRetention is true
              rule: '!has(self.maxRetention) || !self.maxRetention.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                || (has(self.allowLongRetention) && self.allowLongRetention) || self.maxRetention.findAll(''[0-9.]+[wdhms]'',
                5).map(p, double(p.substring(0, p.size() - 1)) * (p.endsWith(''w'')
                ? 604800.0 : p.endsWith(''d'') ? 86400.0 : p.endsWith(''h'') ? 3600.0
                : p.endsWith(''m'') ? 60.0 : 1.0)).sum() <= 2592000.0 + 0.0000005'
            - fieldPath: .maxRetention
              message: must be at least ttl, or tokens would outlive their key; raise
                maxRetention (72h unless set) or lower ttl
              rule: '!has(self.maxRetention) || !has(self.ttl) || !self.maxRetention.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                || !self.ttl.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                || self.ttl.findAll(''[0-9.]+[wdhms]'', 5).map(p, double(p.substring(0,
                p.size() - 1)) * (p.endsWith(''w'') ? 604800.0 : p.endsWith(''d'')
                ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'') ? 60.0
                : 1.0)).sum() <= self.maxRetention.findAll(''[0-9.]+[wdhms]'', 5).map(p,
                double(p.substring(0, p.size() - 1)) * (p.endsWith(''w'') ? 604800.0
                : p.endsWith(''d'') ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'')
                ? 60.0 : 1.0)).sum() + 0.0000005'
            - fieldPath: .rotation.interval
              message: must be at least propagationDelay (10m unless set), since each
                key is published that long before it signs
              rule: '!has(self.rotation) || !has(self.rotation.interval) || !has(self.propagationDelay)
                || !self.rotation.interval.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                || !self.propagationDelay.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                || self.propagationDelay.findAll(''[0-9.]+[wdhms]'', 5).map(p, double(p.substring(0,
                p.size() - 1)) * (p.endsWith(''w'') ? 604800.0 : p.endsWith(''d'')
                ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'') ? 60.0
                : 1.0)).sum() <= self.rotation.interval.findAll(''[0-9.]+[wdhms]'',
                5).map(p, double(p.substring(0, p.size() - 1)) * (p.endsWith(''w'')
                ? 604800.0 : p.endsWith(''d'') ? 86400.0 : p.endsWith(''h'') ? 3600.0
                : p.endsWith(''m'') ? 60.0 : 1.0)).sum() + 0.0000005'
            - fieldPath: .publish.maxAge
              message: must be at most propagationDelay (10m unless set), or a cache
                could lack a key when that begins to sign; lower it or raise propagationDelay
              rule: '!has(self.publish) || !has(self.publish.maxAge) || !has(self.propagationDelay)
                || !self.publish.maxAge.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                || !self.propagationDelay.matches(''^([0-9]{1,9}([.][0-9]{1,6})?[wdhms]){1,5}$'')
                || self.publish.maxAge.findAll(''[0-9.]+[wdhms]'', 5).map(p, double(p.substring(0,
                p.size() - 1)) * (p.endsWith(''w'') ? 604800.0 : p.endsWith(''d'')
                ? 86400.0 : p.endsWith(''h'') ? 3600.0 : p.endsWith(''m'') ? 60.0
                : 1.0)).sum() <= self.propagationDelay.findAll(''[0-9.]+[wdhms]'',
                5).map(p, double(p.substring(0, p.size() - 1)) * (p.endsWith(''w'')
                ? 604800.0 : p.endsWith(''d'') ? 86400.0 : p.endsWith(''h'') ? 3600.0
                : p.endsWith(''m'') ? 60.0 : 1.0)).sum() + 0.0000005'
            - fieldPath: .kidFormat
              message: must be Dated for HMAC, since a kid is public and the other
                formats are made from a public key; remove it, or use an algorithm
                such as ES256
              rule: '!has(self.kidFormat) || !has(self.algorithm) || self.kidFormat
                == ''Dated'' || !self.algorithm.startsWith(''HS'')'
            - fieldPath: .hmacEncoding
              message: is only for HS algorithms; remove it or change algorithm
              rule: '!has(self.hmacEncoding) || !has(self.algorithm) || self.hmacEncoding
                == ''Text'' || self.algorithm.startsWith(''HS'')'
            - fieldPath: .rotation
              message: set interval or schedule, not both
              rule: '!has(self.rotation) || !has(self.rotation.interval) || !has(self.rotation.schedule)'
            - fieldPath: .keySize
              message: is only for RS and PS algorithms; remove it or change algorithm
              rule: '!has(self.keySize) || !has(self.algorithm) || (self.algorithm.startsWith(''RS'')
                || self.algorithm.startsWith(''PS''))'
            - fieldPath: .maxKeys
              message: must be at most 100 for RSA keys
              rule: '!has(self.maxKeys) || !has(self.algorithm) || !(self.algorithm.startsWith(''RS'')
                || self.algorithm.startsWith(''PS'')) || self.maxKeys <= 100'
            - fieldPath: .publish
              message: HMAC keys are secret and cannot be published; use an algorithm
                such as ES256
              rule: '!has(self.publish) || !has(self.algorithm) || has(self.replicaOf)
                || !self.algorithm.startsWith(''HS'')'
            - fieldPath: .publish.issuer
              message: must be an http or https URL with no query or fragment, such
                as https://keys.example.com/prod/auth
              rule: '!has(self.publish) || !has(self.publish.issuer) || self.publish.issuer.matches(r''^https?://[-._~a-zA-Z0-9:%\[\]]+(/[-._~a-zA-Z0-9:%@!$&()*+,;=/]*)?$'')'
            - fieldPath: .publish.verify
              message: needs publish.issuer, which a token's iss is checked against;
                set that too
              rule: '!has(self.publish) || !has(self.publish.verify) || has(self.publish.issuer)'
            - fieldPath: .keyStore
              message: Transit is for asymmetric keys, since every verifier of an
                HMAC key needs the secret itself; use an algorithm such as ES256
              rule: '!has(self.keyStore) || !has(self.algorithm) || self.keyStore
                == ''Secret'' || !self.algorithm.startsWith(''HS'')'
            - fieldPath: .import
              message: 'cannot be used with keyStore: Transit, since an imported key
                is in the cluster; import first, then remove spec.import and set keyStore'
              rule: '!has(self.__import__) || !has(self.keyStore) || self.keyStore
                == ''Secret'''
            - fieldPath: .secret.privateKeys
              message: 'cannot be All with keyStore: Transit, whose private keys never
                leave Vault; remove one of the two'
              rule: '!has(self.secret) || !has(self.secret.privateKeys) || !has(self.keyStore)
                || self.keyStore == ''Secret'' || self.secret.privateKeys != ''All'''
            - fieldPath: .escrow.recipients
              message: each must be an age public key, which starts with age1, and
                never the secret key; `age-keygen -y KEY` prints it
              rule: '!has(self.escrow) || !has(self.escrow.recipients) || self.escrow.recipients.all(it,
                it.matches(''^age1[a-z0-9]+$''))'
            - fieldPath: .share.publicKeys
              message: HMAC keys have no public half, so these namespaces would get
                an empty key set; use an algorithm such as ES256, or list them in
                share.secret
              optionalOldSelf: true
              rule: '!(has(self.share) && has(self.share.publicKeys) && self.share.publicKeys.size()
                > 0 && !has(self.replicaOf) && self.algorithm.startsWith(''HS''))
                || (oldSelf.hasValue() && (has(oldSelf.value().share) && has(oldSelf.value().share.publicKeys)
                && oldSelf.value().share.publicKeys.size() > 0 && !has(oldSelf.value().replicaOf)
                && oldSelf.value().algorithm.startsWith(''HS'')))'
            - fieldPath: .share.secret
              message: '"*" would give the signing key to every namespace; name each
                one'
              rule: '!has(self.share) || !has(self.share.secret) || !(''*'' in self.share.secret)'
            - fieldPath: .algorithm
              message: 'with maxKeys: 2 it cannot change between HMAC and asymmetric,
                since a two-key app would take a public key for its HMAC secret; move
                the app to jwks.json, then raise maxKeys'
              rule: '!has(self.algorithm) || !has(self.maxKeys) || self.maxKeys !=
                2 || self.algorithm.startsWith(''HS'') == oldSelf.algorithm.startsWith(''HS'')'
          status:
            default:
              observedGeneration: -1
            description: 'What the operator last saw. It is a report: it matters to
              the keys only when it shows that a backup was restored.'
            properties:
              acceptedKeys:
                description: How many keys are accepted. A key that has several kids
                  counts once.
                format: int32
                type: integer
              conditions:
                description: Ready is always there. Stalled (needs a person), Degraded
                  and RotationPending are there only while true.
                items:
                  description: Condition contains details for one aspect of the current
                    state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition
                        transitioned from one status to another. This should be when
                        the underlying condition changed.  If that is not known, then
                        using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating
                        details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation
                        that the condition was set based upon. For instance, if .metadata.generation
                        is currently 12, but the .status.conditions[x].observedGeneration
                        is 9, the condition is out of date with respect to the current
                        state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating
                        the reason for the condition's last transition. Producers
                        of specific condition types may define expected values and
                        meanings for this field, and whether the values are considered
                        a guaranteed API. The value should be a CamelCase string.
                        This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              currentKid:
                description: The kid that new tokens carry.
                type: string
              history:
                description: The last 50 things that happened to the keys, oldest
                  first.
                items:
                  description: One entry of the audit trail.
                  properties:
                    action:
                      description: What happened, such as KeyRotated or KeyRevoked.
                      type: string
                    at:
                      description: When it happened.
                      format: date-time
                      type: string
                    by:
                      description: Who asked for it, from the annotation keywheel.dev/requested-by.
                      type: string
                    kid:
                      description: The key that it happened to.
                      type: string
                    reason:
                      description: 'Why: the annotation keywheel.dev/reason, or the
                        operator''s own cause.'
                      type: string
                    verified:
                      description: True if the chart's admission policy has checked
                        that name. Otherwise it is whatever the requester wrote.
                      type: boolean
                  required:
                  - action
                  - at
                  type: object
                type: array
              holders:
                description: The outputs and pods that are behind the key ring, up
                  to 50. Those that hold the keys removed last come first.
                items:
                  description: An output, a workload or a pod whose keys are not those
                    of the key ring.
                  properties:
                    kind:
                      description: Secret or ConfigMap for an output, and Replica
                        for another cluster. Otherwise the kind of the pods' owner,
                        or Pod.
                      type: string
                    missingKid:
                      description: The Current or Next key, if it lacks one of them.
                      type: string
                    name:
                      description: Its name.
                      type: string
                    namespace:
                      description: Its namespace.
                      type: string
                    pods:
                      description: Up to 5 of the pods that are behind. Absent for
                        an output.
                      items:
                        type: string
                      type: array
                    removedKids:
                      description: The revoked or expired keys that it still has,
                        up to 10, starting with the one removed last.
                      items:
                        type: string
                      type: array
                    signingKid:
                      description: A Retired key that it still signs with.
                      type: string
                    unknownKeys:
                      description: True if it may have keys besides those named here,
                        removed ones among them.
                      type: boolean
                    wildcard:
                      description: True if only "*" in spec.share lets its namespace
                        in. Nothing waits for it.
                      type: boolean
                  required:
                  - kind
                  - name
                  - namespace
                  type: object
                type: array
              keyring:
                description: The key ring that this status describes.
                properties:
                  id:
                    description: The ring's random id.
                    type: string
                  revision:
                    description: A number that grows with each change of the keys.
                    format: int64
                    type: integer
                required:
                - id
                - revision
                type: object
              keys:
                description: 'Every key in the ring: Current, Next, Retired newest
                  first, then Expired.'
                items:
                  description: One key of the ring.
                  properties:
                    activatedAt:
                      description: When it last began to sign.
                      format: date-time
                      type: string
                    algorithm:
                      description: The algorithm that the key is for.
                      enum:
                      - HS256
                      - HS384
                      - HS512
                      - RS256
                      - RS384
                      - RS512
                      - PS256
                      - PS384
                      - PS512
                      - ES256
                      - ES384
                      - EdDSA
                      type: string
                    createdAt:
                      description: When it entered the ring.
                      format: date-time
                      type: string
                    expiresAt:
                      description: When it leaves every output, by age or by revocation.
                      format: date-time
                      type: string
                    kid:
                      description: The key's id, as in a token's header.
                      type: string
                    otherKids:
                      description: The other kids that this key has or had, if it
                        was renamed to flush caches.
                      items:
                        description: Another kid of a key.
                        properties:
                          activatedAt:
                            description: When tokens began to carry it.
                            format: date-time
                            type: string
                          createdAt:
                            description: When it was first published.
                            format: date-time
                            type: string
                          expiresAt:
                            description: When it leaves every output.
                            format: date-time
                            type: string
                          kid:
                            description: The kid, as in a token's header.
                            type: string
                          retiredAt:
                            description: When its replacement was delivered.
                            format: date-time
                            type: string
                          state:
                            description: Next until it signs, Retired while its tokens
                              can live, then Expired. An Expired kid has no times.
                            enum:
                            - Next
                            - Current
                            - Retired
                            - Expired
                            type: string
                        required:
                        - kid
                        - state
                        type: object
                      type: array
                    retiredAt:
                      description: |-
                        When its replacement was delivered. While something may still sign with the key, a time in the future that
                        moves on when it is reached.
                      format: date-time
                      type: string
                    revokedAt:
                      description: The deadline of its revocation, if it is revoked.
                        Nothing postpones that.
                      format: date-time
                      type: string
                    state:
                      description: Next, Current, Retired or Expired.
                      enum:
                      - Next
                      - Current
                      - Retired
                      - Expired
                      type: string
                    thumbprint:
                      description: The RFC 7638 thumbprint of its public half. An
                        HMAC key has none.
                      type: string
                  required:
                  - algorithm
                  - createdAt
                  - kid
                  - state
                  type: object
                type: array
              lastRotationAt:
                description: When the Current key began to sign.
                format: date-time
                type: string
              nextKid:
                description: The key that will sign next.
                type: string
              nextRotationAt:
                description: The earliest time of the next rotation. Absent when none
                  is coming.
                format: date-time
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes;
                  -1 until the operator has seen the policy.
                format: int64
                type: integer
              observedRevokeAll:
                description: The value of the annotation keywheel.dev/revoke-all that
                  this status takes into account.
                type: string
              podsUnseen:
                description: True if the operator may not list the pods of some output,
                  so that holders may be incomplete.
                type: boolean
              replicas:
                description: The replicas in other clusters, each by the placeholder
                  that it reads. Of more than 50, those that are behind are listed.
                items:
                  description: How far a replica has come, by its own account.
                  properties:
                    behindSince:
                      description: Since when it has been behind. Absent while its
                        outputs and pods have all that the key ring has.
                      format: date-time
                      type: string
                    lacks:
                      description: What it lacks, in words.
                      items:
                        type: string
                      type: array
                    name:
                      description: The name of its placeholder.
                      type: string
                    namespace:
                      description: The namespace of its placeholder.
                      type: string
                  required:
                  - name
                  - namespace
                  type: object
                type: array
              retention:
                description: ttl times retentionFactor, capped by maxRetention.
                type: string
              secretName:
                description: The Secret that pods mount.
                type: string
              unclaimed:
                description: What the policy uses outside the cluster that another
                  installation made, as after a restore. Absent if there is none.
                properties:
                  claim:
                    description: The value of the annotation keywheel.dev/claim that
                      takes just these over, in just this installation.
                    type: string
                  count:
                    description: How many there are.
                    format: int32
                    type: integer
                  things:
                    description: Up to 20 of them, in words.
                    items:
                      type: string
                    type: array
                required:
                - claim
                - count
                - things
                type: object
              waitingForWindow:
                description: The changes that wait for one of rotation.windows to
                  open. Absent when none does.
                properties:
                  changes:
                    description: Up to 20 of the changes, in words, such as "the rotation".
                    items:
                      type: string
                    type: array
                  opensAt:
                    description: When the next window opens for this policy, with
                      its jitter. Absent while rotation.windows is invalid.
                    format: date-time
                    type: string
                required:
                - changes
                type: object
            type: object
        title: JwtSecretPolicy
        type: object
        x-kubernetes-validations:
        - message: a policy's name has at most 63 characters, since it is used as
            a label value
          rule: self.metadata.name.size() <= 63
        - fieldPath: .spec.secret.name
          message: cannot be changed, since pods mount it; create another policy instead
          rule: '(has(self.spec) && has(self.spec.secret) && has(self.spec.secret.name)
            ? self.spec.secret.name : self.metadata.name) == (has(oldSelf.spec) &&
            has(oldSelf.spec.secret) && has(oldSelf.spec.secret.name) ? oldSelf.spec.secret.name
            : oldSelf.metadata.name)'
        - fieldPath: .spec.algorithm
          message: it cannot change between HMAC and asymmetric while a template shows
            the `key` of any key but the Current one, since an app would take a public
            key for its HMAC secret; move the app to jwks.json, then remove that template
          rule: '!has(self.spec.secret) || !has(self.spec.secret.templates) || !oldSelf.spec.algorithm.startsWith(''HS'')
            || self.spec.algorithm.startsWith(''HS'') || (has(oldSelf.status) && has(oldSelf.status.keys)
            && oldSelf.status.keys.size() > 0 && !oldSelf.status.keys[0].algorithm.startsWith(''HS''))
            || !self.spec.secret.templates.exists(name, self.spec.secret.templates[name].matches(r''\b(secondary|previous|next)[.]key\b'')
            && !self.spec.secret.templates[name].contains(''.algorithm''))'
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: keywheel-edit
  labels:
    app.kubernetes.io/name: keywheel
    app.kubernetes.io/instance: "keywheel"
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [keywheel.dev]
    resources: [jwtsecretpolicies]
    verbs: [create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: keywheel-view
  labels:
    app.kubernetes.io/name: keywheel
    app.kubernetes.io/instance: "keywheel"
    app.kubernetes.io/version: "0.2.0"
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [keywheel.dev]
    resources: [jwtsecretpolicies]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  labels:
    app.kubernetes.io/instance: keywheel
    app.kubernetes.io/name: keywheel
    app.kubernetes.io/version: 0.2.0
  name: keywheel
rules:
  - apiGroups: [keywheel.dev]
    resources: [jwtsecretpolicies]
    verbs: [get, list, watch]
  - apiGroups: [keywheel.dev]
    resources: [jwtsecretpolicies/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [secrets, configmaps]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [""]
    resources: [namespaces]
    resourceNames: [kube-system]
    verbs: [get]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create]
  - apiGroups: [apps]
    resources: [deployments, statefulsets, daemonsets]
    verbs: [get, list, watch, patch]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list]
  - apiGroups: [argoproj.io]
    resources: [rollouts]
    verbs: [get, patch]
  - apiGroups: [apps]
    resources: [replicasets]
    verbs: [get]
  - apiGroups: [""]
    resources: [podtemplates]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  labels:
    app.kubernetes.io/instance: keywheel
    app.kubernetes.io/name: keywheel
    app.kubernetes.io/version: 0.2.0
  name: keywheel
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: keywheel
subjects:
  - kind: ServiceAccount
    name: keywheel
    namespace: "keywheel-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  labels:
    app.kubernetes.io/instance: keywheel
    app.kubernetes.io/name: keywheel
    app.kubernetes.io/version: 0.2.0
  name: keywheel-lease
  namespace: keywheel-system
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [keywheel]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  labels:
    app.kubernetes.io/instance: keywheel
    app.kubernetes.io/name: keywheel
    app.kubernetes.io/version: 0.2.0
  name: keywheel-lease
  namespace: keywheel-system
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: keywheel-lease
subjects:
  - kind: ServiceAccount
    name: keywheel
    namespace: "keywheel-system"
---
apiVersion: v1
kind: Service
metadata:
  labels:
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: keywheel
    app.kubernetes.io/name: keywheel
    app.kubernetes.io/version: 0.2.0
  name: keywheel-metrics
  namespace: keywheel-system
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: keywheel
    app.kubernetes.io/instance: "keywheel"
    app.kubernetes.io/component: operator
  ports:
    - {name: metrics, port: 8080, targetPort: http}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: keywheel
  namespace: "keywheel-system"
  labels:
    app.kubernetes.io/name: keywheel
    app.kubernetes.io/instance: "keywheel"
    app.kubernetes.io/version: "0.2.0"
    app.kubernetes.io/component: operator
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels:
      app.kubernetes.io/component: operator
      app.kubernetes.io/instance: keywheel
      app.kubernetes.io/name: keywheel
  template:
    metadata:
      labels:
        app.kubernetes.io/component: operator
        app.kubernetes.io/instance: keywheel
        app.kubernetes.io/name: keywheel
    spec:
      serviceAccountName: keywheel
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: operator
          image: "localhost/keywheel:0.2.0"
          imagePullPolicy: IfNotPresent
          args:
            - operator
            - --log-format=json
            - --log-level=info
            - --leader-elect
            - --lease-name=keywheel
            - --lease-duration=15s
            - --concurrency=32
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 20
            timeoutSeconds: 5
          resources:
            limits:
              memory: 256Mi
            requests:
              cpu: 10m
              memory: 64Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/component: operator
              app.kubernetes.io/instance: keywheel
              app.kubernetes.io/name: keywheel
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/component: operator
              app.kubernetes.io/instance: keywheel
              app.kubernetes.io/name: keywheel
