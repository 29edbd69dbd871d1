mod balance;
mod cluster;
mod fit;
mod least;
mod movement;
mod rules;
mod spread;
mod stored;
