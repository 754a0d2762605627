"""Text becomes a mean function with derivatives. No pandas."""
