//! What the tests in `tests/simulation` need of the daemon.
//!
//! This module is unstable: any release may change it. No other program should use it.

pub mod backup {
    pub use crate::backup::{RestoreOptions, create, restore};
}

pub mod collect {
    pub use crate::collect::{Collector, Mode, parsers, search_bus};
}

pub mod command {
    pub use crate::command::{CommandQueue, Found, Origin, Reading, State, Submission, values::to_data};
}

pub mod config {
    pub use crate::config::{Bus, Config, Format, Host, Layers, Mqtt, Peer};
}

pub mod daemon {
    pub use crate::daemon::{Daemon, serve};
}

pub mod import {
    pub use crate::import::{List, import};
}

pub mod link {
    pub use crate::link::{Dialer, Line, Packets, Port};
}

pub mod model {
    pub use crate::model::{
        Cause, Decimal, GapCause, Local, Reason, Scale, Utc, Value, Zone, operations::all as all_operations,
    };
}

pub mod north {
    pub mod cim {
        pub use crate::north::cim::{Answer, Incoming, Site, Step, accept};
    }

    pub mod gateway {
        pub use crate::north::gateway::Gateway;
    }

    pub mod local {
        pub use crate::north::local::{Request, ask};
    }
}

pub mod probe {
    pub use crate::probe::{Finding, Options, Probe};
}

pub mod report {
    pub use crate::report::{
        Balance, BusReport, Coverage, CrossCheck, MeterHealth, MeterReport, Present, Usage, Views,
    };
}

pub mod store {
    pub use crate::store::{Class, Store};
}

pub mod system {
    pub use crate::system::{Clock, DataDir, locked, replace_file};
}
