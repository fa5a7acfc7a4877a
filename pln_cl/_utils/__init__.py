"""What every layer needs: messages, memory, threads, parallel work, matrices and types."""
