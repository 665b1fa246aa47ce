version: 0.1
storage:
  filesystem:
    rootdirectory: /var/lib/registry
http:
  addr: 0.0.0.0:5000
auth:
  token:
    realm: https://auth.example.com/token
    # A token must have these two as its `aud` and `iss`.
    service: registry.example.com
    issuer: auth.example.com
    rootcertbundle: /var/run/keys/certificates.pem
