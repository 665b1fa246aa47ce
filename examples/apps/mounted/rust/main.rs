//! Sign and verify with a mounted keywheel Secret. Needs keywheel with `default-features = false`.
//!
//! To try it, run `cargo run --no-default-features --example tokens DIR` and type `sign SUBJECT` or `verify TOKEN`.

use std::error::Error;
use std::{env, io};

use keywheel::token::Keys;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Claims {
    sub: String,
}

fn answer(keys: &Keys, line: &str) -> Result<String, Box<dyn Error>> {
    match line.split_once(' ') {
        Some(("sign", subject)) => Ok(keys.sign(&Claims { sub: subject.into() })?.token),
        // This refuses a token that has an `aud`. If yours have one, name it with `verify_with`.
        Some(("verify", token)) => Ok(keys.verify::<Claims>(token)?.claims.sub),
        _ => Err("type `sign SUBJECT` or `verify TOKEN`".into()),
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    // Open it once and share it: it follows rotations by itself.
    let keys = Keys::open(env::args_os().nth(1).ok_or("usage: tokens DIR")?)?;
    for line in io::stdin().lines() {
        match answer(&keys, &line?) {
            Ok(result) => println!("ok {result}"),
            Err(error) => println!("error {error}"),
        }
    }
    Ok(())
}
