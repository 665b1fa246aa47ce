//! The age recipients of `spec.escrow`, and encryption to them.

use std::io::Write;

use age::{
    Encryptor, Recipient,
    armor::{ArmoredWriter, Format},
    pq, x25519,
};

use super::{Escrow, validate::FieldError};

pub struct Recipients(Vec<Box<dyn Recipient>>);

impl Recipients {
    /// An error never quotes a recipient, because the usual mistake is to paste the secret key in its place.
    #[allow(deprecated, reason = "X25519 is what `age-keygen` makes by default")]
    pub fn of(escrow: &Escrow) -> Result<Self, FieldError> {
        let is_post_quantum = |text: &String| text.starts_with("age1pq1");
        let parse = |(index, text): (usize, &String)| {
            let recipient: Option<Box<dyn Recipient>> = match is_post_quantum(text) {
                true => text.parse::<pq::Recipient>().ok().map(|it| Box::new(it) as _),
                false => text.parse::<x25519::Recipient>().ok().map(|it| Box::new(it) as _),
            };
            let advice = "is mistyped, cut off, or a plugin's; use the line that `age-keygen -y KEY` prints";
            recipient.ok_or_else(|| FieldError::new(format!("spec.escrow.recipients[{index}]"), advice))
        };
        let recipients = escrow.recipients.iter().enumerate().map(parse).collect::<Result<_, _>>()?;
        if escrow.recipients.iter().any(is_post_quantum) && !escrow.recipients.iter().all(is_post_quantum) {
            let advice = "age cannot mix post-quantum recipients with others; list only one kind";
            return Err(FieldError::new("spec.escrow.recipients", advice));
        }
        Ok(Self(recipients))
    }

    /// An armoured age file that each recipient can open. It is absent if there is no recipient.
    pub fn encrypt(&self, plain: &[u8]) -> Option<Vec<u8>> {
        let encryptor = Encryptor::with_recipients(self.0.iter().map(|it| &**it)).ok()?;
        let armour = ArmoredWriter::wrap_output(Vec::new(), Format::AsciiArmor).ok()?;
        let mut writer = encryptor.wrap_output(armour).ok()?;
        writer.write_all(plain).ok()?;
        writer.finish().ok()?.finish().ok()
    }
}
