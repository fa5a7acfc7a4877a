"""What every layer needs: messages, memory, threads, parallel work and types."""
