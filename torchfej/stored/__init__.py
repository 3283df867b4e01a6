"""What only the weights and saved layers of earlier releases need."""
