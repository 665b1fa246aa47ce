//! Like `interop`, for the programs that take minutes to install, build or start.

mod amqp;

mod airflow;
mod argo_rollouts;
mod gitops;
mod rabbitmq;
mod spring;
