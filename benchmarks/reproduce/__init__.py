"""The experiments of the four papers, rerun through the public interface."""
