"""What every layer needs: errors, progress, threads, safe files and tables."""
