//! Runs the commands of the README, the tutorial and the recipes, as a reader would paste them.
