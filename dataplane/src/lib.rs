//! What happens to a packet in npemu: clouds, queues and feedback hooks.
