apiVersion: v2
name: larder
description: Turns an application's own pods into a distributed cache
type: application
version: 0.2.0
appVersion: 0.2.0
# Native sidecars, and quantities in validation rules.
kubeVersion: ">=1.30.0-0"
