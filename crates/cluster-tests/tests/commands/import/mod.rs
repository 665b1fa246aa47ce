//! Imports of keys that Python, Java and OpenSSH make and read.

mod conversions;
mod property;
