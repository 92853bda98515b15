"""A verdict in other forms than JSON: in words, as JUnit XML, and as a picture."""
