"""What fills the forwarding tables: FRR's OSPF, or the planner's own routes."""
