"""What turns an answer into numbers: built-ins, users' functions, and judges."""
