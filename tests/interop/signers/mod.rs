//! Programs that read the Secret, to sign or to verify.
