//! Has a panel settle a machine, and writes its output and its certificate into the current folder.
//!
//! ```sh
//! cargo run -p prt-client --example submit -- MACHINE DATA_DIR REFEREE_ADDRESS…
//! ```

use prt_client::{Client, Demands, key_in, load};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [machine, data_dir, referees @ ..] = &arguments[..] else {
        return Err("give a machine, a data directory and the referees' addresses".into());
    };
    let referees = referees.iter().map(|address| address.parse()).collect::<Result<Vec<_>, _>>()?;

    let mut client = Client::connect(&referees).await?;
    client.set_demands(Demands::strict());
    let result = client.submit(load(machine)?, &key_in(data_dir)?).await?;
    println!("final state hash {}", result.state.hash());
    println!("{:?}", result.verdict);
    std::fs::write("certificate.json", result.certificate.to_json())?;
    result.write_output("output").await?;
    Ok(())
}
