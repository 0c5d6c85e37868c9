"""What every layer needs: errors, limits, types, progress and plotting."""
