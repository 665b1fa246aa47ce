# This goes into the owner's cluster, once. RBAC can let a replica's account patch its placeholder, but cannot say which
# part. This keeps it to the annotations, so that its token can neither hand the replica a key ring nor subscribe to another
# policy. Whoever may also update the Secret, as the operator may, is not affected.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {name: keywheel-replicas}
spec:
  failurePolicy: Fail
  matchConstraints:
    objectSelector:
      matchExpressions: [{key: keywheel.dev/from, operator: Exists}]
    resourceRules:
      - {apiGroups: [""], apiVersions: [v1], resources: [secrets], operations: [UPDATE]}
  matchConditions:
    - name: may-only-patch
      expression: "!authorizer.requestResource.check('update').allowed()"
  validations:
    - expression: >-
        object.?data == oldObject.?data && object.?immutable == oldObject.?immutable &&
        object.metadata.?labels == oldObject.metadata.?labels
      reason: Forbidden
      message: a replica may change only the annotations of its placeholder
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {name: keywheel-replicas}
spec:
  policyName: keywheel-replicas
  validationActions: [Deny]
