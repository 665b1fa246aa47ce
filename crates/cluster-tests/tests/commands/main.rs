//! The tests of the command line, and of imports and edits, that need a program besides Kubernetes.
