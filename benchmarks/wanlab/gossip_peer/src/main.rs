//! One node of rust-libp2p's GossipSub, which serves a single client in just enough of the NATS protocol for race.py.
//!
//! Its arguments are its own IPv4 address, and then those of the peers to dial.

use std::{error::Error, io, net::Ipv4Addr, time::Duration};

use futures::{channel::mpsc, StreamExt};
use libp2p::gossipsub::{Behaviour, ConfigBuilder, Event, IdentTopic, MessageAuthenticity, MessageId, ValidationMode};
use libp2p::swarm::{DialError, SwarmEvent};
use libp2p::{multiaddr::Protocol, noise, tcp, yamux, Multiaddr, Swarm, SwarmBuilder};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{tcp::OwnedReadHalf, tcp::OwnedWriteHalf, TcpListener};

const MAX_EVENT_BYTES: usize = 16 << 20;
const STAMP_BYTES: usize = 12; // the benchmark begins each payload with a number and a time, which make it unique
const QUEUE_LASTS: Duration = Duration::from_secs(30);

type Outcome<T> = Result<T, Box<dyn Error + Send + Sync>>;

/// The settings favour speed. Nothing is signed or hashed, and no queue drops an event for being slow. The source sends
/// to its mesh alone and not to all its peers, which would take long for a large event.
fn gossip() -> Outcome<Behaviour> {
    let mut config = ConfigBuilder::default();
    config
        .flood_publish(false)
        .max_transmit_size(MAX_EVENT_BYTES)
        .publish_queue_duration(QUEUE_LASTS)
        .forward_queue_duration(QUEUE_LASTS)
        .validation_mode(ValidationMode::Anonymous)
        .message_id_fn(|message| MessageId::new(message.data.get(..STAMP_BYTES).unwrap_or(&message.data)));
    Ok(Behaviour::new(MessageAuthenticity::Anonymous, config.build()?)?)
}

fn new_swarm() -> Outcome<Swarm<Behaviour>> {
    Ok(SwarmBuilder::with_new_identity()
        .with_tokio()
        .with_tcp(tcp::Config::new().nodelay(true), noise::Config::new, yamux::Config::default)?
        .with_behaviour(|_| gossip())?
        .with_swarm_config(|config| config.with_idle_connection_timeout(Duration::from_secs(86_400)))
        .build())
}

/// Passes on the payload of each PUB, until the client leaves.
async fn read_client(client: OwnedReadHalf, published: mpsc::UnboundedSender<Vec<u8>>) -> Outcome<()> {
    let (mut client, mut line) = (BufReader::new(client), String::new());
    while client.read_line(&mut line).await? > 0 {
        if let ["PUB", _, size] = line.split_whitespace().collect::<Vec<_>>()[..] {
            let mut payload = vec![0; size.parse()?];
            client.read_exact(&mut payload).await?;
            published.unbounded_send(payload)?; // the line end after it reads as an empty line
        }
        line.clear();
    }
    Ok(())
}

async fn write_client(mut client: OwnedWriteHalf, mut delivered: mpsc::UnboundedReceiver<Vec<u8>>) -> io::Result<()> {
    while let Some(payload) = delivered.next().await {
        let mut message = format!("MSG race 1 {}\r\n", payload.len()).into_bytes();
        message.extend_from_slice(&payload);
        message.extend_from_slice(b"\r\n");
        client.write_all(&message).await?;
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Outcome<()> {
    let mut addresses = Vec::new();
    for host in std::env::args().skip(1) {
        addresses.push(Multiaddr::from(host.parse::<Ipv4Addr>()?).with(Protocol::Tcp(7447)));
    }
    let (own, peers) = addresses.split_first().ok_or("give this node's address, and then its peers'")?;
    let (mut swarm, topic) = (new_swarm()?, IdentTopic::new("race"));
    swarm.behaviour_mut().subscribe(&topic)?;
    swarm.listen_on(own.clone())?;
    for peer in peers {
        swarm.dial(peer.clone())?;
    }

    let (to_swarm, mut published) = mpsc::unbounded();
    let (to_client, delivered) = mpsc::unbounded();
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 4222)).await?;
    tokio::spawn(async move {
        let (client, _) = listener.accept().await?;
        client.set_nodelay(true)?;
        let (reading, writing) = client.into_split();
        tokio::spawn(write_client(writing, delivered));
        read_client(reading, to_swarm).await
    });
    loop {
        tokio::select! {
            payload = published.next() => {
                let Some(payload) = payload else { return Ok(()) };
                if let Err(error) = swarm.behaviour_mut().publish(topic.clone(), payload) {
                    eprintln!("an event was not published: {error}");
                }
            }
            event = swarm.select_next_some() => match event {
                SwarmEvent::Behaviour(Event::Message { message, .. }) => to_client.unbounded_send(message.data)?,
                // That peer was not listening yet. The refusal took a round trip, which spaces the attempts out.
                SwarmEvent::OutgoingConnectionError { error: DialError::Transport(failures), .. } => {
                    for (address, _) in failures {
                        swarm.dial(address)?;
                    }
                }
                _ => {}
            }
        }
    }
}
