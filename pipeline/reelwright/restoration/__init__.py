"""Stages that repair a master: flicker, dirt, scratches and weave."""
