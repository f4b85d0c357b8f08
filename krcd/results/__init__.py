"""What a fit returns, and the ways to show it."""
