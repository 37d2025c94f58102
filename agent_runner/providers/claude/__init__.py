"""The provider `claude-code`. Only a runner that uses it imports it, and with it the Claude Agent SDK."""
