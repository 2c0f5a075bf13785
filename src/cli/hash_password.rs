//! `meterhub hash-password`.

use super::Usage;
use crate::north::web::{PASSWORD_BYTES, hash_password};
use nix::sys::termios::{self, LocalFlags, SetArg};
use std::io::{self, BufRead, IsTerminal, Read, Write};
use zeroize::Zeroizing;

pub(super) fn run() -> anyhow::Result<()> {
    let password = if io::stdin().is_terminal() {
        let password = ask("Password: ")?;
        if password != ask("Again: ")? {
            return Err(Usage("the two differ".to_owned()).into());
        }
        password
    } else {
        read_line()?
    };
    if !PASSWORD_BYTES.contains(&password.len()) {
        let (least, most) = PASSWORD_BYTES.into_inner();
        return Err(Usage(format!(
            "a password takes {least} to {most} bytes, and this has {}",
            password.len()
        ))
        .into());
    }
    Ok(writeln!(io::stdout(), "{}", hash_password(&password)?)?)
}

fn ask(prompt: &str) -> anyhow::Result<Zeroizing<String>> {
    let usual = termios::tcgetattr(io::stdin())?;
    let mut hidden = usual.clone();
    hidden.local_flags.remove(LocalFlags::ECHO);
    hidden.local_flags.insert(LocalFlags::ECHONL);
    termios::tcsetattr(io::stdin(), SetArg::TCSANOW, &hidden)?;
    let line = write!(io::stderr(), "{prompt}").and_then(|()| read_line());
    termios::tcsetattr(io::stdin(), SetArg::TCSANOW, &usual)?;
    Ok(line?)
}

fn read_line() -> io::Result<Zeroizing<String>> {
    let mut line = Zeroizing::new(String::new());
    io::stdin().lock().take(4096).read_line(&mut line)?;
    Ok(line.trim_start_matches('\u{FEFF}').trim_end_matches(['\r', '\n']).to_owned().into())
}
