mod balance;
mod cluster;
mod least;
mod movement;
mod rules;
mod spread;
mod stored;
