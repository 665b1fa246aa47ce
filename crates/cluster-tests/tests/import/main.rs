//! Moving an app in: an import destroys nothing and misreads nothing. Every key here is made by the test itself.

mod keys;

mod adopt;
mod charts;
mod conversions;
mod in_place;
mod key_files;
mod neighbours;
mod one_key;
mod property;
