use crate::security::{Authentication, Ciphering};
use crate::{AccessError, Attribute, Conformance, Data, Get, Method};

/// A logical device. The association checks who the client is; what that client may read, write and
/// invoke is for these methods to decide.
pub trait Device {
    /// `None` refuses the client. Asked at each association, so new keys apply from the next one.
    fn policy(&mut self, client: u16) -> Option<Policy>;

    fn system_title(&self) -> [u8; 8];

    fn get(&mut self, client: u16, get: &Get) -> Result<Answer, AccessError>;

    fn set(&mut self, client: u16, attribute: Attribute, value: Data) -> Result<(), AccessError>;

    /// The association answers reply_to_HLS_authentication itself.
    fn action(
        &mut self,
        client: u16,
        method: Method,
        parameter: Option<Data>,
    ) -> Result<Option<Answer>, AccessError>;

    /// From 8 to 64 fresh random bytes, for high-level authentication.
    fn challenge(&mut self) -> Vec<u8>;

    /// An invocation counter that has never been given out for this client's keys. `None` when there
    /// is none left, or it cannot be made durable; the request then fails.
    fn next_counter(&mut self, client: u16) -> Option<u32>;

    /// Checks the counter of a genuine message under the global key, and records it. The error is the
    /// lowest counter that would do. The association itself keeps the counter of a dedicated key.
    fn accept_counter(&mut self, client: u16, counter: u32) -> Result<(), u32>;

    /// The system title in an AARQ that has been accepted. Keys of the GOST suite are wrapped under it.
    fn note_title(&mut self, _client: u16, _title: Option<[u8; 8]>) {}

    /// For journals, statistics and lock-outs.
    fn observe(&mut self, _client: u16, _event: Event) {}
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    /// The client is in, after all passes of its authentication.
    Associated,
    /// A wrong password, a wrong proof or another mechanism.
    AuthenticationFailed,
    /// An association was refused for any other reason.
    Rejected,
    /// A message had a bad tag, or less protection than the policy requires.
    DecipheringFailed,
    StaleCounter,
    Released,
}

/// The value of an attribute, or what a method returns.
pub enum Answer {
    Data(Data),
    /// Bytes that are sent as they are, such as a compact array.
    Encoded(Vec<u8>),
    /// An array whose rows are drawn only as the client asks for blocks. A row that is an error, or
    /// fewer rows than `count`, aborts the transfer.
    Rows {
        count: usize,
        rows: Box<dyn Iterator<Item = Result<Data, AccessError>> + Send>,
    },
}

impl From<Data> for Answer {
    fn from(data: Data) -> Self {
        Self::Data(data)
    }
}

/// How one client gets in, and what it is offered.
#[derive(Debug, Clone)]
pub struct Policy {
    pub authentication: Authentication,
    /// The keys and the least protection. Any form is accepted, and answered in kind.
    pub ciphering: Option<Ciphering>,
    pub conformance: Conformance,
    /// The longest APDU taken or sent.
    pub max_pdu: u16,
    /// The most items in one request.
    pub max_list: usize,
    /// The most bytes held of one request in blocks, or of one answer in general blocks. Longer
    /// answers stream in GET blocks.
    pub max_message: usize,
    /// How many general blocks may be sent without waiting. Keep it at 1 over HDLC.
    pub block_window: u8,
    /// Serves the client with no AARQ, and so with no authentication but that of the ciphering.
    pub pre_established: bool,
    /// The client's system title, where no AARQ or general ciphering tells it.
    pub client_title: Option<[u8; 8]>,
}

/// The public client: no authentication, and every service.
impl Default for Policy {
    fn default() -> Self {
        Self {
            authentication: Authentication::None,
            ciphering: None,
            conformance: Conformance::ALL,
            max_pdu: 1024,
            max_list: 64,
            max_message: 64 * 1024,
            block_window: 1,
            pre_established: false,
            client_title: None,
        }
    }
}
