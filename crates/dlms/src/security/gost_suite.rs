//! KUZN-CTR-CMAC of R 1323565.1.032-2020: encrypt, then MAC.

use cmac::{Cmac, KeyInit, Mac};
use ctr::cipher::{KeyIvInit, StreamCipher};
use kuznyechik::Kuznyechik;
use subtle::ConstantTimeEq;

use super::{CipherError, Nonce, Protection, Secret, TAG_SIZE};

pub(super) const KEY_SIZE: usize = 64;

/// The encryption key and the MAC key.
fn halves(key: &Secret) -> Result<(&[u8], &[u8]), CipherError> {
    let key = key.expose();
    if key.len() == KEY_SIZE { Ok(key.split_at(KEY_SIZE / 2)) } else { Err(CipherError::BadKey) }
}

pub(super) fn apply_keystream(key: &Secret, nonce: &Nonce, text: &mut [u8]) -> Result<(), CipherError> {
    let first_block = [&nonce[..], &[0; 4]].concat();
    ctr::Ctr32BE::<Kuznyechik>::new_from_slices(halves(key)?.0, &first_block)
        .map_err(|_| CipherError::BadKey)?
        .apply_keystream(text);
    Ok(())
}

pub(super) fn mac(key: &Secret, parts: &[&[u8]]) -> Result<[u8; 16], CipherError> {
    let mut mac = Cmac::<Kuznyechik>::new_from_slice(halves(key)?.1).map_err(|_| CipherError::BadKey)?;
    for part in parts {
        mac.update(part);
    }
    Ok(mac.finalize().into_bytes().into())
}

pub(super) fn seal(key: &Secret, control: u8, nonce: &Nonce, plain: &[u8]) -> Result<Vec<u8>, CipherError> {
    let protection = Protection::of_control(control);
    let mut body = plain.to_vec();
    if protection.is_encrypted() {
        apply_keystream(key, nonce, &mut body)?;
    }
    if protection.is_authenticated() {
        let tag = mac(key, &[nonce, &[control], &body])?;
        body.extend_from_slice(&tag[..TAG_SIZE]);
    }
    Ok(body)
}

pub(super) fn open(key: &Secret, control: u8, nonce: &Nonce, body: &[u8]) -> Result<Vec<u8>, CipherError> {
    let protection = Protection::of_control(control);
    let mut text = body;
    if protection.is_authenticated() {
        let (tagged, tag) = body.split_last_chunk::<TAG_SIZE>().ok_or(CipherError::BadTag)?;
        if !bool::from(mac(key, &[nonce, &[control], tagged])?[..TAG_SIZE].ct_eq(tag)) {
            return Err(CipherError::BadTag);
        }
        text = tagged;
    }
    let mut plain = text.to_vec();
    if protection.is_encrypted() {
        apply_keystream(key, nonce, &mut plain)?;
    }
    Ok(plain)
}
