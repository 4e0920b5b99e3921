"""Dynamic games: `game` is what users declare, and `joint` how the engine sees it."""
