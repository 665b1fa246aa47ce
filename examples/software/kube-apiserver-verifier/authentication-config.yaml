# The file for kube-apiserver's --authentication-config. Before Kubernetes 1.34, the version is v1beta1.
apiVersion: apiserver.config.k8s.io/v1
kind: AuthenticationConfiguration
jwt:
  - issuer:
      url: https://keys.example.com/prod/auth
      audiences: [kubernetes]
      # The CA of the issuer's TLS certificate, in PEM. Leave this out if the system already trusts that CA.
      certificateAuthority: |
        REPLACE WITH THE CA CERTIFICATE
    claimMappings:
      # The prefix keeps a token from naming one of the cluster's own users.
      username: {claim: sub, prefix: "keywheel:"}
