use super::session::Session;
use super::{Device, Event, admission};
use crate::apdu::{Apdu, Exception, Release, tag};

/// One client's dealings with one device over one connection, from AARQ to release.
pub struct Association {
    client: u16,
    session: Option<Session>,
}

impl Association {
    pub fn new(client: u16) -> Self {
        Self { client, session: None }
    }

    /// Whether the client is in, after all passes of its authentication.
    pub fn is_associated(&self) -> bool {
        self.session.as_ref().is_some_and(Session::is_authenticated)
    }

    /// The answer to one APDU. It is empty, and not to be sent, only in the midst of a stream of
    /// general blocks, which a client sends only where `block_window` is above 1.
    pub fn handle(&mut self, device: &mut dyn Device, apdu: &[u8]) -> Vec<u8> {
        let client = self.client;
        let refused = Exception::not_allowed(Exception::NOT_POSSIBLE);
        match apdu.first() {
            Some(&(tag::AARQ | tag::RLRQ)) => match Apdu::decode(apdu) {
                Ok(Apdu::Aarq(aarq)) => {
                    let (answer, session) = admission::admit(device, client, &aarq);
                    self.session = session;
                    answer
                }
                Ok(Apdu::Rlrq(request)) => self.release(device, &request),
                _ => Exception::not_allowed(Exception::OTHER_REASON).encode(),
            },
            _ => {
                if self.session.is_none() {
                    self.session =
                        device.policy(client).and_then(|policy| Session::pre_established(client, policy));
                }
                let Some(session) = &mut self.session else { return refused.encode() };
                let answer = session.handle(device, apdu);
                self.session.take_if(|session| session.has_failed());
                answer
            }
        }
    }

    /// Further general blocks that follow an answer at once, where `block_window` is above 1.
    pub fn next_streamed(&mut self) -> Option<Vec<u8>> {
        self.session.as_mut()?.next_streamed()
    }

    fn release(&mut self, device: &mut dyn Device, request: &Release) -> Vec<u8> {
        let information = self.session.take().and_then(|mut session| {
            device.observe(self.client, Event::Released);
            session.farewell(device, request.user_information.as_ref()?.expose())
        });
        Release::normal(information).encode(tag::RLRE)
    }
}
